#include "residuals/loss/convex_term.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/where.h>

#include "graph/backward.h"

namespace torchqn::detail {

ConvexSquares::ConvexSquares(const Tensor& slopes, const Tensor& curvatures, const Tensor& loss)
    : is_linear(loss.defined() ? (curvatures == 0) | (slopes.square() > 2 * curvatures * loss)
                               : curvatures == 0),
      block{.values = at::where(is_linear, 0.0, slopes / curvatures),
            .weighting = {.weights = curvatures / 2}},
      linear_slopes(slopes * is_linear) {}

ConvexTerm::ConvexTerm(const OuterFunction& function, const Tensor& loss, bool has_few_values,
                       SeededSum& linear)
    : curvature_(function, has_few_values),
      shape_(shape_at(function.arguments[curvature_.argument()])),
      squares_(slopes_of(function), curvature_.eigenvalues(),
               function.is_quadratic ? Tensor() : loss.detach().abs().reshape({})) {
  const Edge& argument = function.arguments[curvature_.argument()];
  outputs_ = curvature_.coordinates_of(stand_in_for(argument));
  if (squares_.linear_slopes.any().item<bool>()) {
    linear.add(
        argument,
        curvature_.gradient_of(squares_.linear_slopes).reshape(shape_).to(dtype_at(argument)));
  }
}

Tensor ConvexTerm::slopes_of(const OuterFunction& function) const {
  return curvature_.slopes_of(gradients_at({function.arguments[curvature_.argument()]},
                                           function.sum.roots, function.sum.seeds)[0]);
}

Tensor ConvexTerm::values_of(const OuterFunction& function) const {
  const size_t argument = curvature_.argument();
  return argument < function.arguments.size() && shape_at(function.arguments[argument]) == shape_
             ? at::where(squares_.is_linear, 0.0, slopes_of(function) / curvature_.eigenvalues())
             : Tensor();
}

}  // namespace torchqn::detail
