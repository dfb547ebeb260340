#pragma once

#include <torchqn/optimizer.h>

namespace torchqn {

/// The options of NAQ.
class TORCHQN_API NAQOptions
    : public detail::WithDenseLimit<detail::WithSampling<detail::LineSearchOptions<NAQOptions>>> {
  TORCHQN_OPTIONS_OF(NAQ)
  NAQOptions() = default;

  /// The share of the last move by which to look ahead.
  TORCHQN_OPTION(double, momentum, 0.8, detail::fraction());
  /// Empty for the dense matrix of the paper, or with sampled pairs, for 10 of them.
  TORCHQN_OPTION(std::optional<int64_t>, history_size, std::nullopt, detail::history_sizes());
  /// Other than Step, the pairs are sampled around the look-ahead point.
  TORCHQN_OPTION(Pairs, pairs, Pairs::Step);
  /// Whether to drop the momentum when the look-ahead point is worse.
  TORCHQN_OPTION(bool, restart, true);
  /// As in BFGSOptions if dense. A limited memory takes empty as true.
  TORCHQN_OPTION(std::optional<bool>, initial_scaling, std::nullopt);
  /// As in BFGSOptions if dense. False gives the paper's update.
  TORCHQN_OPTION(bool, shrink, true);
};

/// Nesterov's accelerated quasi-Newton method (Ninomiya 2017, as in Miletić 2021): BFGS steps from
/// the look-ahead point x + momentum * (the last move).
class NAQ : public detail::HessianOptimizerWith<NAQOptions> {
 public:
  using HessianOptimizerWith::HessianOptimizerWith;
};

}  // namespace torchqn
