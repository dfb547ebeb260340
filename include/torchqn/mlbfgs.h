#pragma once

#include <torchqn/optimizer.h>

namespace torchqn {

/// The options of MLBFGS.
class TORCHQN_API MLBFGSOptions : public detail::LineSearchOptions<MLBFGSOptions> {
  TORCHQN_OPTIONS_OF(MLBFGS)
  MLBFGSOptions() = default;

  /// The weight of the past in the averages. With 0 the method is L-BFGS.
  TORCHQN_OPTION(double, beta, 0.9, detail::fraction());
  /// The number of pairs kept.
  TORCHQN_OPTION(int64_t, history_size, 50, detail::history_sizes());
  /// As in LBFGSOptions.
  TORCHQN_OPTION(bool, initial_scaling, true);
  /// Averaged pairs can lack curvature even after a Wolfe step; damping mends them.
  TORCHQN_OPTION(bool, damping, true);
};

/// L-BFGS for noisy gradients: its pairs are the changes of moving averages of the parameters and
/// the gradient (Niu et al. 2023, as in Olsson 2025).
class MLBFGS : public detail::HessianOptimizerWith<MLBFGSOptions> {
 public:
  using HessianOptimizerWith::HessianOptimizerWith;
};

}  // namespace torchqn
