#include <torchqn/levenberg_marquardt.h>

#include "methods/assembly.h"
#include "step/damped/damped_step.h"

namespace torchqn {

void LevenbergMarquardtOptions::assemble(detail::Method& method) const {
  detail::check_one_rate(method);
  detail::GaussNewton* model = detail::use_gauss_newton(
      method, {.max_bytes = max_dense_bytes(method.device()), .solver = solver()});
  detail::use_closure_loop(method, *this);
  method.use<detail::PairSource>({});
  method.use<detail::DampedStep>(
      {.model = model,
       .lr = method.inputs.rates.largest(),
       .damping = {.initial_damping = initial_damping(), .scaling = scaling()},
       .corrections = corrections(),
       .max_trials = max_line_search()});
}

TORCHQN_REGISTER(LevenbergMarquardt);

}  // namespace torchqn
