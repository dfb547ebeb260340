#pragma once

#include <torchqn/optimizer.h>

namespace torchqn {

/// The options of StochasticGaussNewton.
class TORCHQN_API StochasticGaussNewtonOptions
    : public detail::WithDenseLimit<detail::CommonOptions<StochasticGaussNewtonOptions>> {
  TORCHQN_OPTIONS_OF(StochasticGaussNewton)
  StochasticGaussNewtonOptions() { redefine("lr", 0.3); }

  /// The share of the last direction that is kept where the batch says nothing against it.
  TORCHQN_OPTION(double, momentum, 0.9, detail::fraction());
  /// The damping, as a share of the batch's sum of squares or of the trace of its Gauss-Newton
  /// matrix, whichever is less.
  TORCHQN_OPTION(double, damping, 0.1, detail::positive());
  /// The greatest length of a step, over all parameters together.
  TORCHQN_OPTION(std::optional<double>, max_step, 0.3, detail::positive());
};

/// Gauss-Newton steps with projected momentum, for minibatches (Goldshlager et al. 2024).
/// `step(closure)` calls the closure once. It takes the closures that LevenbergMarquardt takes.
class StochasticGaussNewton : public detail::OptimizerWith<StochasticGaussNewtonOptions> {
 public:
  using Optimizer::jacobian_methods;
  using OptimizerWith::OptimizerWith;
};

}  // namespace torchqn
