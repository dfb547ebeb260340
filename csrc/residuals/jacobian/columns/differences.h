// The Jacobian from evaluations alone. For a few values behind a long computation that is the
// cheapest way, and it needs no derivative of any order.
#pragma once

#include <functional>
#include <optional>

#include "vectors/vector_space.h"

namespace torchqn::detail {

/// Residuals as a function of a few values. Those and their bounds are on the host, in float64.
struct DifferenceSource {
  /// The change of the residuals over a move. Undefined if they cannot be evaluated.
  std::function<Tensor(const Tensor& move)> change_over;
  Tensor residuals;
  Tensor point;
  Tensor lower;
  Tensor upper;
  /// The other values get columns of zeros.
  Tensor is_used;
  /// Of the values, and of the arithmetic.
  at::ScalarType dtype;
  double epsilon;
  /// Whether autograd has no way but a pass for each residual, so that less accuracy must do.
  bool is_last_resort;
};

struct Differences {
  Tensor matrix;
  /// The length of the error in one evaluation of the residuals.
  double noise;
  /// That of a column's error, as a share of the column.
  double error;
};

/// It tries one evaluation for each value, and then two. Empty unless a further difference, in all
/// values at once, shows the matrix to be accurate enough for steps and for error bars.
std::optional<Differences> jacobian_by_differences(const DifferenceSource& source);

}  // namespace torchqn::detail
