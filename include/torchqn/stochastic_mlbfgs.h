#pragma once

#include <torchqn/optimizer.h>

namespace torchqn {

/// The options of StochasticMLBFGS.
class TORCHQN_API StochasticMLBFGSOptions : public detail::CommonOptions<StochasticMLBFGSOptions> {
  TORCHQN_OPTIONS_OF(StochasticMLBFGS)
  StochasticMLBFGSOptions() { redefine("lr", 0.01); }

  /// The weight of the last velocity.
  TORCHQN_OPTION(double, momentum, 0.9, detail::fraction());
  /// The weight of the past in the averages of the parameters and the gradient.
  TORCHQN_OPTION(double, beta, 0.99, detail::fraction());
  /// The number of steps between pairs.
  TORCHQN_OPTION(int64_t, update_period, 50, detail::at_least(1));
  /// The number of pairs kept.
  TORCHQN_OPTION(int64_t, history_size, 10, detail::history_sizes());
  /// Whether y is mixed with s, to keep s'y / s's between the two limits below.
  TORCHQN_OPTION(bool, damping, true);
  /// The least s'y / s's of a damped pair.
  TORCHQN_OPTION(double, min_curvature, 0.3, detail::inside(0, 1));
  /// The greatest s'y / s's of a damped pair.
  TORCHQN_OPTION(double, max_curvature, 1.5, detail::at_least(1));
  /// Whether the model starts from s'y / y'y of its newest pair, or from the identity.
  TORCHQN_OPTION(bool, initial_scaling, true);
};

/// mL-BFGS for minibatches (Niu et al. 2023). It is used like SGD: `step()` takes one step from the
/// gradients that it finds, needs no closure, and clears nothing.
class StochasticMLBFGS : public detail::HessianOptimizerWith<StochasticMLBFGSOptions> {
 public:
  using HessianOptimizerWith::HessianOptimizerWith;
};

}  // namespace torchqn
