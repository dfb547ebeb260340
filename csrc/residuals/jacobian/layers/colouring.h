#pragma once

#include "graph/graph.h"

namespace torchqn::detail {

/// A way to divide a block of residuals into colours, each of which takes one backward pass. The
/// block is seen as [outer, length, inner], and a colour is one line along the middle. The last
/// lines may reach beyond the block's end.
struct Colouring {
  [[nodiscard]] int64_t colours() const { return outer * inner; }
  /// The entries of some colours, as [colours, length]. Beyond the end of a block of `size`, they
  /// are `size`.
  [[nodiscard]] Tensor entries(int64_t first, int64_t count, int64_t size, at::Device device) const;

  bool operator==(const Colouring&) const = default;

  int64_t outer;
  int64_t length;
  int64_t inner;
};

/// The colourings worth trying for a block of this shape, those with the fewest colours first. They
/// follow its dimensions, the numbers of `units` that it is computed from, and short strides that
/// keep the neighbours of a finite difference apart.
std::vector<Colouring> colourings_of(at::IntArrayRef shape, const std::vector<int64_t>& units);

}  // namespace torchqn::detail
