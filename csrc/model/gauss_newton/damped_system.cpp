#include "model/gauss_newton/damped_system.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/linalg_cholesky_ex.h>
#include <ATen/ops/linalg_solve_triangular.h>
#include <ATen/ops/ones_like.h>
#include <ATen/record_function.h>

#include "model/gauss_newton/normal_matrices.h"

namespace torchqn::detail {

DampedSystem::DampedSystem(const Linearization& linear, Tensor scales, double damping)
    : linear_(linear), is_dual_(linear.all_rows() < linear.jacobian().columns()) {
  const bool is_plain = !scales.defined() && !linear.has_penalty();
  scales_ = scales.defined() ? std::move(scales) : at::ones_like(linear.penalty_curvatures());
  if (is_dual_) {
    scales_ = scales_.add(linear.penalty_curvatures(), 1 / damping).reciprocal_();
    matrix_ = row_products(linear, is_plain ? Tensor() : scales_);
    diagonal_ = matrix_.diagonal().clone();
  } else {
    matrix_ = column_products(linear);
    diagonal_ = matrix_.diagonal() + linear.penalty_curvatures();
  }
}

bool DampedSystem::try_cholesky() {
  RECORD_USER_SCOPE("torchqn::cholesky");
  matrix_.diagonal().copy_(is_dual_ ? diagonal_ + damping_ : diagonal_.add(scales_, damping_));
  // LAPACK wants columns, and the transpose has those without a transposing copy.
  const auto [upper, info] = at::linalg_cholesky_ex(matrix_.t(), /*upper=*/true);
  factor_ = upper;
  // A pivot is what cancellation has left of its diagonal entry. With fewer digits than this, the
  // steps stop being accepted. A limit ten times higher or lower did as well.
  constexpr double kRoundings = 1e3;
  const double least = kRoundings * epsilon_of(matrix_.scalar_type());
  const Tensor is_lost = upper.diagonal().square().le(least * matrix_.diagonal()).any();
  double failure = 0;
  linear_.layout()
      .space()
      .readback()
      .add(is_lost.logical_or(info).to(matrix_.options()), &failure, Merge::Max)
      .fetch();
  return failure == 0;
}

void DampedSystem::factor(double damping) {
  damping_ = damping;
  factor_ = Tensor();
  if (matrix_.defined() && try_cholesky()) {
    return;
  }
  matrix_ = factor_ = Tensor();
  factor_ = is_dual_ ? row_triangle(linear_, scales_, damping)
                     : column_triangle(linear_, linear_.penalty_curvatures().add(scales_, damping));
}

Tensor DampedSystem::divide(const Tensor& vector) const {
  const Tensor half =
      at::linalg_solve_triangular(factor_.t(), vector.unsqueeze(1), /*upper=*/false);
  return at::linalg_solve_triangular(factor_, half, /*upper=*/true).squeeze(1);
}

DampedSystem::Solution DampedSystem::solve(const Tensor& residuals, const Tensor& slopes) const {
  RECORD_USER_SCOPE("torchqn::direction");
  const Jacobian& jacobian = linear_.jacobian();
  if (!is_dual_) {
    const Tensor step =
        divide(linear_.summed(jacobian.transposed_times(residuals)).add_(slopes)).neg_();
    return {.step = step, .image = jacobian.times(step)};
  }
  // With M the diagonal and c the damping, d = -M^-1 (q / c + J'b) for the b that solves
  // (J M^-1 J' + c I) b = r - J M^-1 q / c. It follows that Jd = c b - r.
  const Tensor pull = slopes / damping_;
  const Tensor target =
      linear_.has_penalty() ? residuals - jacobian.times(scales_ * pull) : residuals;
  const Tensor dual = linear_.own_rows(divide(linear_.gathered(target)));
  return {.step = linear_.summed(jacobian.transposed_times(dual)).add_(pull).mul_(scales_).neg_(),
          .image = (damping_ * dual) - residuals};
}

}  // namespace torchqn::detail
