#include "model/gauss_newton/covariance.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/linalg_svd.h>

#include "model/gauss_newton/normal_matrices.h"

namespace torchqn::detail {

// J'J would square the condition number, so this takes the triangular factor of J itself.
Tensor covariance_of(const Linearization& linear) {
  constexpr const char* kRefusal = "the parameters are not determined by the data: ";
  const VectorSpace& space = linear.layout().space();
  const int64_t size = linear.jacobian().columns();
  TORCH_CHECK_VALUE(linear.all_rows() > size, kRefusal, "there are ", size, " of them, and only ",
                    linear.all_rows(), " residuals");
  const Tensor triangle = column_triangle(linear, linear.penalty_curvatures());

  // With columns of length 1, the test does not depend on the parameters' units.
  const Tensor lengths = triangle.norm(2, {0}).clamp_min(std::numeric_limits<double>::min());
  const auto [left, values, right] = at::linalg_svd(triangle / lengths);
  constexpr double kRoundings = 16;
  const double least = kRoundings * linear.layout().epsilon() * values[0].item<double>();
  TORCH_CHECK_VALUE(values[-1].item<double>() > least, kRefusal, "value ",
                    right[-1].abs().argmax().item<int64_t>(),
                    " has no effect on the residuals, or one that other values can undo");
  const Tensor root = right / values.unsqueeze(1) / lengths;
  const Tensor squares = linear.summed(linear.residuals().dot(linear.residuals()));
  const double variance = squares.item<double>() / static_cast<double>(linear.all_rows() - size);
  return root.t().mm(root).mul_(variance).to(space.wide_options());
}

}  // namespace torchqn::detail
