#include "residuals/loss/convex_term.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/where.h>

#include "graph/backward.h"

namespace torchqn::detail {

ConvexTerm::ConvexTerm(const OuterFunction& function, const Tensor& loss, SeededSum& linear)
    : curvature_(function), shape_(shape_at(function.arguments[curvature_.argument()])) {
  const Edge& argument = function.arguments[curvature_.argument()];
  const Tensor outputs = stand_in_for(argument);
  outputs_ = curvature_.coordinates_of(outputs);
  const Tensor slopes = slopes_of(function);
  const Tensor& curvatures = curvature_.eigenvalues();
  is_linear_ = curvatures == 0;
  if (!function.is_quadratic) {
    is_linear_ |= slopes.square() > 2 * curvatures * loss.detach().abs().reshape({});
  }
  values_ = at::where(is_linear_, 0.0, slopes / curvatures);
  if (const Tensor rest = slopes * is_linear_; rest.any().item<bool>()) {
    linear.add(argument, curvature_.gradient_of(rest).reshape(shape_).to(outputs.scalar_type()));
  }
}

Tensor ConvexTerm::slopes_of(const OuterFunction& function) const {
  return curvature_.slopes_of(gradients_at({function.arguments[curvature_.argument()]},
                                           function.sum.roots, function.sum.seeds)[0]);
}

Tensor ConvexTerm::values_of(const OuterFunction& function) const {
  const size_t argument = curvature_.argument();
  return argument < function.arguments.size() && shape_at(function.arguments[argument]) == shape_
             ? at::where(is_linear_, 0.0, slopes_of(function) / curvature_.eigenvalues())
             : Tensor();
}

}  // namespace torchqn::detail
