#pragma once

#include "graph/graph.h"

namespace torchqn::detail {

/// The tensor that a stack of matrices is a view or a copy of.
struct Source {
  Edge edge;
  /// Whether it holds the transposes of the matrices.
  bool is_transposed;
  /// The number of matrices that it holds. That is 1 if the stack only repeats one.
  int64_t batch;
};

/// Follows reshapes, casts, transpositions and an expansion back from [batch, height, width].
Source source_of(const Edge& edge, int64_t batch, int64_t height, int64_t width);

}  // namespace torchqn::detail
