#pragma once

#include <ATen/TensorOperators.h>

#include "residuals/loss/outer_curvature.h"

namespace torchqn::detail {

/// A convex outer function as weighted squares with its gradient and curvature, which gives the
/// generalised Gauss-Newton matrix (Schraudolph 2002). For a coordinate with slope g and curvature
/// h, the weight is h / 2 and the residual g / h.
///
/// Where h is zero or tiny, as for a count of zero, the residual is zero instead, and the slope is
/// left to a linear term.
class ConvexTerm {
 public:
  /// No square will be larger than `loss`, unless the function is quadratic.
  ConvexTerm(const OuterFunction& function, const Tensor& loss, SeededSum& linear);

  /// It has the residuals' graph, but not their values. It is given away once.
  Tensor take_outputs() { return std::move(outputs_); }
  [[nodiscard]] const Tensor& values() const { return values_; }
  [[nodiscard]] Tensor weights() const { return curvature_.eigenvalues() / 2; }
  /// The residuals of the same function at another point, under the same curvature. Undefined if
  /// it has another shape.
  [[nodiscard]] Tensor values_of(const OuterFunction& function) const;

 private:
  [[nodiscard]] Tensor slopes_of(const OuterFunction& function) const;

  OuterCurvature curvature_;
  std::vector<int64_t> shape_;
  Tensor outputs_;
  Tensor is_linear_;
  Tensor values_;
};

}  // namespace torchqn::detail
