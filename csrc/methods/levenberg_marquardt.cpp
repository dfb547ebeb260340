#include <torchqn/levenberg_marquardt.h>

#include "methods/assembly.h"
#include "step/damped/damped_step.h"

namespace torchqn {

void LevenbergMarquardtOptions::assemble(detail::Method& method) const {
  detail::check_one_rate(method);
  std::vector<double>& decays = method.objective.weight_decays;
  TORCH_CHECK_VALUE(!tune_weight_decay() || std::ranges::count(decays, 0.0) == std::ssize(decays),
                    "tune_weight_decay sets weight_decay itself, so leave that at 0");
  TORCH_CHECK_VALUE(!tune_weight_decay() || scaling() != true,
                    "tune_weight_decay takes all parameters to have one scale, so it cannot go "
                    "with scaling=True");
  detail::GaussNewton* model = detail::use_gauss_newton(
      method, {.max_bytes = max_dense_bytes(method.device()), .solver = solver()});
  detail::use_closure_loop(method, *this);
  method.use<detail::PairSource>({});
  const auto& step = method.use<detail::DampedStep>(
      {.model = model,
       .lr = method.inputs.rates.largest(),
       .damping = {.initial_damping = initial_damping(),
                   .scaling = tune_weight_decay() ? false : scaling()},
       .corrections = corrections(),
       .max_trials = max_line_search(),
       .tunes_decay = tune_weight_decay()});
  if (tune_weight_decay()) {
    std::ranges::fill(decays, step.tuner().weight_decay());
    method.objective.decay_factors = step.tuner().factors();
  }
}

TORCHQN_REGISTER(LevenbergMarquardt);

}  // namespace torchqn
