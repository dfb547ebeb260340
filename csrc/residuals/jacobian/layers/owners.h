#pragma once

#include "residuals/jacobian/layers/passes.h"

namespace torchqn::detail {

/// For one use, the residual that each unit serves in each colour of a colouring.
struct Owners {
  /// Unit u serves place (u / stride) % length in every colour.
  static Owners regular(const Colouring& colouring, int64_t units, int64_t stride);
  /// From places as they were found.
  static Owners listed(const Colouring& colouring, const Tensor& places);

  /// For some colours, as [colours, units].
  [[nodiscard]] Tensor places_in(int64_t first, int64_t count, at::Device device) const;
  /// A factor of those colours, [colours or 1, units, width], as [colours * length, terms, width].
  /// With `is_padded_with_zeros`, the terms that no unit fills are zero, and otherwise they are any
  /// unit.
  [[nodiscard]] Tensor arranged(const Tensor& factor, int64_t first, int64_t count,
                                bool is_padded_with_zeros) const;

  Colouring colouring;
  /// The place in its colour of each unit's residual, or -1. It is undefined if regular.
  Tensor places;
  /// 0 unless regular.
  int64_t stride = 0;
  /// The most units that serve one residual.
  int64_t terms = 0;
  /// Whether a few residuals have so many terms that padding the others would waste memory.
  bool is_uneven = false;
  /// Unless regular or uneven, the unit of each term as [colours, length * terms], or -1.
  Tensor units_of_terms = {};
};

/// For each use of a block, its owners. It is empty if its units serve several residuals under
/// every colouring that was tried.
using Plan = std::vector<std::optional<Owners>>;

inline std::optional<Colouring> colouring_of(const std::optional<Owners>& owners) {
  return owners ? std::optional(owners->colouring) : std::nullopt;
}

/// The plan that the sizes suggest, with no pass. It is empty if they suggest none.
std::optional<Plan> guess_plan(const Block& block);

/// Finds it by passes. Where it comes to the colouring that a use has in `known`, it takes those
/// owners on trust.
Plan find_plan(const Block& block, const MemoryLimit& memory, const Plan* known = nullptr);

/// Whether a unit's gradient is large enough for its owner to be found. `sizes` are sums of
/// magnitudes.
Tensor has_owner(const Tensor& sizes);

}  // namespace torchqn::detail
