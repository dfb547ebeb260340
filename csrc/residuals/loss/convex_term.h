#pragma once

#include <ATen/TensorOperators.h>

#include "residuals/loss/outer_curvature.h"
#include "residuals/loss/weighted_squares.h"

namespace torchqn::detail {

/// A convex outer function as weighted squares with its gradient and curvature, which gives the
/// generalised Gauss-Newton matrix (Schraudolph 2002). For a coordinate with slope g and curvature
/// h, the weight is h / 2 and the residual g / h.
///
/// Where h is zero or tiny, as for a count of zero, the residual is zero instead, and the slope is
/// left to a linear term.
struct ConvexSquares {
  /// No square will be larger than `loss`, unless that is undefined.
  ConvexSquares(const Tensor& slopes, const Tensor& curvatures, const Tensor& loss);

  Tensor is_linear;
  ResidualBlock block;
  Tensor linear_slopes;
};

/// Such a term of a single fit, in the coordinates in which its Hessian is diagonal.
class ConvexTerm {
 public:
  ConvexTerm(const OuterFunction& function, const Tensor& loss, bool has_few_values,
             SeededSum& linear);

  /// It has the residuals' graph, but not their values. It is given away once.
  Tensor take_outputs() { return std::move(outputs_); }
  [[nodiscard]] const ResidualBlock& block() const { return squares_.block; }
  /// The residuals of the same function at another point, under the same curvature. Undefined if
  /// it has another shape.
  [[nodiscard]] Tensor values_of(const OuterFunction& function) const;

 private:
  [[nodiscard]] Tensor slopes_of(const OuterFunction& function) const;

  OuterCurvature curvature_;
  std::vector<int64_t> shape_;
  ConvexSquares squares_;
  Tensor outputs_;
};

}  // namespace torchqn::detail
