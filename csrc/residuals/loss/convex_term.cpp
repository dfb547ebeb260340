#include "residuals/loss/convex_term.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/where.h>

#include "graph/backward.h"

namespace torchqn::detail {

ConvexTerm::ConvexTerm(const OuterFunction& function, const Tensor& loss, SeededSum& linear)
    : curvature_(function), shape_(shape_at(function.cuts[curvature_.cut()])) {
  const Edge& cut = function.cuts[curvature_.cut()];
  const Tensor outputs = stand_in_for(cut);
  outputs_ = curvature_.coordinates_of(outputs);
  const Tensor slopes = slopes_of(function);
  const Tensor& curvatures = curvature_.eigenvalues();
  is_linear_ = curvatures == 0;
  if (!function.is_quadratic) {
    is_linear_ |= slopes.square() > 2 * curvatures * loss.detach().abs().reshape({});
  }
  values_ = at::where(is_linear_, 0.0, slopes / curvatures);
  if (const Tensor rest = slopes * is_linear_; rest.any().item<bool>()) {
    linear.add(cut, curvature_.gradient_of(rest).reshape(shape_).to(outputs.scalar_type()));
  }
}

Tensor ConvexTerm::slopes_of(const OuterFunction& function) const {
  return curvature_.slopes_of(
      gradients_at({function.cuts[curvature_.cut()]}, function.sum.roots, function.sum.seeds)[0]);
}

Tensor ConvexTerm::values_of(const OuterFunction& function) const {
  const size_t cut = curvature_.cut();
  return cut < function.cuts.size() && shape_at(function.cuts[cut]) == shape_
             ? at::where(is_linear_, 0.0, slopes_of(function) / curvature_.eigenvalues())
             : Tensor();
}

}  // namespace torchqn::detail
