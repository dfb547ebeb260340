// Finds the small blocks of a symmetric matrix that touch only a few shared values, as the points
// of a bundle adjustment touch only the cameras. There is no torch in here.
#pragma once

#include <optional>

#include "residuals/jacobian/sparse/sparsity.h"

namespace torchqn::detail {

struct IndependentBlocks {
  /// Some blocks of one width, as a dense array of [blocks, width, width + neighbours]. Each has
  /// its own lower triangle, and then its entries with the shared values that any of them touches.
  struct Panel {
    int32_t width;
    /// The values of each block, end to end.
    Indices own = {};
    /// As places among the shared values.
    Indices neighbours = {};
    /// Entry `entries[i]` of the matrix goes to place `places[i]` of the array.
    std::vector<int64_t> entries = {};
    std::vector<int64_t> places = {};
  };

  /// Empty unless the shared values are few enough to be factored densely. A panel may have
  /// `least_panel` entries, however many of them are zero.
  static std::optional<IndependentBlocks> of(const Sparsity& upper, int64_t least_panel);
  /// The entries of all arrays.
  [[nodiscard]] double size() const;

  std::vector<Panel> panels;
  /// The other values, as one block without neighbours.
  Panel shared;
};

}  // namespace torchqn::detail
