#pragma once

#include "graph/graph.h"

namespace torchqn::detail {

/// What the top of a loss suggests of its scale. That changes no step, but it does change error
/// bars that are not estimated from the residuals.
struct Normalization {
  /// Whether the whole loss is a mean beyond doubt: torch has taken it, and nothing has scaled it
  /// since.
  [[nodiscard]] bool is_plain_mean() const {
    return count > 1 && !has_other_factor && !is_uncertain;
  }

  /// If the loss may be a mean, the number that it divides by.
  double count = 1;
  /// Whether that is only a factor which happens to match a size, or whether some terms lack it.
  bool is_uncertain = false;
  /// Whether some term is multiplied by any other number.
  bool has_other_factor = false;
  /// The size of all factors on the whole loss, with those of its means.
  double whole_factor = 1;
  /// Whether any constant is added.
  bool has_offset = false;
};

/// What a node averages over, or 1.
double count_at(const Edge& edge);
/// The tensor may have the losses of several problems.
Normalization normalization_of(const Tensor& loss);

}  // namespace torchqn::detail
