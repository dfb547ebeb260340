#pragma once

#include <torchqn/bounds.h>
#include <torchqn/optimizer.h>

namespace torchqn {

/// The options of LBFGS.
class TORCHQN_API LBFGSOptions : public detail::LineSearchOptions<LBFGSOptions> {
  TORCHQN_OPTIONS_OF(LBFGS)
  LBFGSOptions() = default;

  /// The number of pairs kept.
  TORCHQN_OPTION(int64_t, history_size, 100, detail::history_sizes());
  /// Whether the updates start from (s'y / y'y) I, of the newest pair, or from I.
  TORCHQN_OPTION(bool, initial_scaling, true);
  /// With Hvp, y is the Hessian times the step.
  TORCHQN_OPTION(Pairs, pairs, Pairs::Step, detail::one_of(Pairs::Step, Pairs::Hvp));
  /// Whether a pair with too little curvature is mended (Powell 1978) rather than skipped.
  TORCHQN_OPTION(bool, damping, false);
  /// Keeps the group's parameters in a box, by L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995).
  TORCHQN_OPTION(std::optional<Bounds>, bounds, std::nullopt);
  /// Stores the pairs in a narrower dtype than the parameters': bfloat16 or float32.
  TORCHQN_OPTION(std::optional<at::ScalarType>, history_dtype, std::nullopt);
};

/// Limited-memory BFGS (Liu and Nocedal 1989), in the compact form of Byrd, Nocedal and
/// Schnabel (1994).
///
///     torchqn::LBFGS optimizer(model->parameters(), torchqn::LBFGSOptions().history_size(10));
///     optimizer.step([&] { return torch::mse_loss(model->forward(x), y); });
///     std::cout << optimizer.report() << '\n';
class LBFGS : public detail::HessianOptimizerWith<LBFGSOptions> {
 public:
  using HessianOptimizerWith::HessianOptimizerWith;
};

}  // namespace torchqn
