#pragma once

#include <torchqn/optimizer.h>

namespace torchqn {

/// The options of SSBroyden.
class TORCHQN_API SSBroydenOptions
    : public detail::WithDenseLimit<detail::LineSearchOptions<SSBroydenOptions>> {
  TORCHQN_OPTIONS_OF(SSBroyden)
  SSBroydenOptions() = default;

  /// The first matrix: (s'y / y'y) I if true, I if false, and 30 (s'y / y'y) I if empty.
  TORCHQN_OPTION(std::optional<bool>, initial_scaling, std::nullopt);
  /// Empty for a dense matrix. With m, it keeps a basis of 2m vectors: the memory of LBFGS with m.
  TORCHQN_OPTION(std::optional<int64_t>, history_size, std::nullopt, detail::history_sizes());
  /// Stores that basis in a narrower dtype than the parameters': bfloat16 or float32.
  TORCHQN_OPTION(std::optional<at::ScalarType>, history_dtype, std::nullopt);
};

/// The self-scaled Broyden method (Al-Baali 1998), which picks a scaling and a member of the
/// Broyden class at each update. It is the one to try on physics-informed networks (Urbán et al.
/// 2025), and with a `history_size` on any smooth fit, whatever its size.
class SSBroyden : public detail::HessianOptimizerWith<SSBroydenOptions> {
 public:
  using HessianOptimizerWith::HessianOptimizerWith;
};

}  // namespace torchqn
