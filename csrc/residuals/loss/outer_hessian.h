#pragma once

#include "residuals/loss/terms.h"

namespace torchqn::detail {

/// The Hessian of an outer function by one of its arguments, for a single fit or for all problems
/// of a batch. Each product is a backward pass through the outer function alone.
class OuterHessian {
 public:
  /// One for each argument, from the top down. Those that have no real gradient are empty, and it
  /// throws if the top one is.
  static std::vector<std::optional<OuterHessian>> of(const OuterFunction& function);

  /// With its graph.
  [[nodiscard]] const Tensor& gradient() const { return gradient_; }
  /// Each row of `vectors` has an entry for each of the argument's, in any shape.
  [[nodiscard]] Tensor times(const Tensor& vectors) const;
  /// In the argument's shape. Undefined unless the graph shows the function to be a sum of
  /// functions of one entry each, so that the diagonal is all there is.
  [[nodiscard]] Tensor diagonal() const;

 private:
  OuterHessian(const OuterFunction& function, Edge argument, Tensor gradient)
      : function_(&function), argument_(std::move(argument)), gradient_(std::move(gradient)) {}

  const OuterFunction* function_;
  Edge argument_;
  Tensor gradient_;
};

/// Whether a function of its top argument has a Hessian that is not zero, and no third derivative.
bool has_constant_curvature(const OuterFunction& function);

/// For each row of eigenvalues, whether none is negative beyond the rounding of the largest, and
/// `noise`.
Tensor is_convex(const Tensor& eigenvalues, double epsilon, double noise = 0);

}  // namespace torchqn::detail
