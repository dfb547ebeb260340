#pragma once

#include <torchqn/optimizer.h>

namespace torchqn {

/// The options of SSBroyden.
class TORCHQN_API SSBroydenOptions
    : public detail::WithDenseLimit<detail::LineSearchOptions<SSBroydenOptions>> {
  TORCHQN_OPTIONS_OF(SSBroyden)
  SSBroydenOptions() = default;

  /// As in BFGSOptions.
  TORCHQN_OPTION(std::optional<bool>, initial_scaling, std::nullopt);
};

/// The self-scaled Broyden method (Al-Baali 1998), which picks a scaling and a member of the
/// Broyden class at each update. It is the one to try on physics-informed networks (Urbán et al.
/// 2025).
class SSBroyden : public detail::HessianOptimizerWith<SSBroydenOptions> {
 public:
  using HessianOptimizerWith::HessianOptimizerWith;
};

}  // namespace torchqn
