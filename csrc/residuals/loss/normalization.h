#pragma once

#include "graph/graph.h"

namespace torchqn::detail {

/// What the top of a loss shows of its scale. That changes no step, but it does change error bars
/// that are not estimated from the residuals.
struct Normalization {
  /// If the whole loss is a mean, the number that it divides by.
  double count = 1;
  /// Whether only some of its terms are means.
  bool has_partial_mean = false;
  /// Whether each entry has a constant added, as in the logarithm of a density.
  bool has_constants = false;
  /// Whether any constant is added.
  bool has_offset = false;
};

/// The tensor may have the losses of several problems.
Normalization normalization_of(const Tensor& loss);

}  // namespace torchqn::detail
