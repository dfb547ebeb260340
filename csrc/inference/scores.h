#pragma once

#include "graph/leaves.h"

namespace torchqn::detail {

/// The gradient of each observation's own term of a loss.
struct Scores {
  /// For a loss of each problem, times `factor`. Empty if the graph shows no such terms, as that of
  /// a Gaussian process or of a loop over single points does not.
  static std::optional<Scores> of(const Tensor& losses, const Leaves& leaves, double factor);

  /// [problems, observations, values], in the wide dtype.
  Tensor gradients;
  /// The constant factors on the terms of each tensor, as [problems, entries].
  std::vector<Tensor> factors;
  /// The most that any node between the terms and the loss averages over.
  double mean_count = 1;
};

/// Whether a problem's factors are counts, as those of a histogram's bins are. A term then stands
/// for many observations, and shows nothing of their scatter.
bool are_counts(const Tensor& factors);

}  // namespace torchqn::detail
