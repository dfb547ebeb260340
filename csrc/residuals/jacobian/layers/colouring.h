#pragma once

#include "graph/graph.h"

namespace torchqn::detail {

/// A way to divide a block of residuals into sets, each of which takes one backward pass. The block
/// is seen as [outer, length, inner], and a set is one line along the middle. The last lines may
/// reach beyond the block's end.
struct Division {
  [[nodiscard]] int64_t sets() const { return outer * inner; }
  /// The entries of some sets, as [sets, length]. Beyond the end of a block of `size`, they are
  /// `size`.
  [[nodiscard]] Tensor entries(int64_t first, int64_t count, int64_t size, at::Device device) const;

  bool operator==(const Division&) const = default;

  int64_t outer;
  int64_t length;
  int64_t inner;
};

/// The divisions worth trying for a block of this shape, those with the fewest sets first. They
/// follow its dimensions, the numbers of `units` that it is computed from, and short strides that
/// keep the neighbours of a finite difference apart.
std::vector<Division> divisions_of(at::IntArrayRef shape, const std::vector<int64_t>& units);

}  // namespace torchqn::detail
