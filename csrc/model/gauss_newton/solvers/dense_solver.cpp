// With c the damping, the step solves (J'J + D + c S) d = -(J'r + q). That is the primal form,
// whose matrix has a row for each parameter.
//
// With fewer residuals than parameters the dual form is smaller. Write M = S + D / c, which is
// diagonal. The step is then d = -M^-1 (q / c + J'b), for the b that solves
//
//     (J M^-1 J' + c I) b = r - J M^-1 q / c,
//
// and its image needs no product: Jd = c b - r.
#include "model/gauss_newton/solvers/dense_solver.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/linalg_solve_triangular.h>
#include <ATen/ops/ones_like.h>
#include <ATen/record_function.h>

#include "model/gauss_newton/solvers/normal_matrices.h"
#include "ops/factorizations.h"
#include "vectors/layout.h"

namespace torchqn::detail {
namespace {

/// (R'R)^-1 vector
Tensor divided_by(const Tensor& triangle, const Tensor& vector) {
  const Tensor half =
      at::linalg_solve_triangular(triangle.t(), vector.unsqueeze(1), /*upper=*/false);
  return at::linalg_solve_triangular(triangle, half, /*upper=*/true).squeeze(1);
}

double values_in_matrix(int64_t rows, int64_t columns) {
  return std::pow(std::min(rows, columns), 2);
}

}  // namespace

DenseSolver::DenseSolver(const Linearization& linear, const Tensor& scales, double damping)
    : linear(linear),
      is_dual(linear.all_rows() < linear.jacobian().columns()),
      scales(scales.defined() ? scales : at::ones_like(linear.penalty_curvatures())) {
  if (is_dual) {
    this->scales = this->scales.add(linear.penalty_curvatures(), 1 / damping).reciprocal_();
  }
}

DampedSolver::Solution DenseSolver::solve(const Tensor& residuals, const Tensor& slopes) const {
  RECORD_USER_SCOPE("torchqn::direction");
  const Jacobian& jacobian = linear.jacobian();
  if (!is_dual) {
    const Tensor step =
        divided_by(triangle, linear.summed(jacobian.transposed_times(residuals)).add_(slopes))
            .neg_();
    return {.step = step, .image = jacobian.times(step)};
  }
  const Tensor pull = slopes / damping;
  const Tensor target =
      linear.has_penalty() ? residuals - jacobian.times(scales * pull) : residuals;
  const Tensor dual = linear.own_rows(divided_by(triangle, linear.gathered(target)));
  return {.step = linear.summed(jacobian.transposed_times(dual)).add_(pull).mul_(scales).neg_(),
          .image = (damping * dual) - residuals};
}

CholeskySolver::CholeskySolver(const Linearization& linear, const Tensor& scales, double damping)
    : DenseSolver(linear, scales, damping) {
  if (is_dual) {
    matrix_ =
        row_products(linear, scales.defined() || linear.has_penalty() ? this->scales : Tensor());
    diagonal_ = matrix_.diagonal().clone();
  } else {
    matrix_ = column_products(linear);
    diagonal_ = matrix_.diagonal() + linear.penalty_curvatures();
  }
}

SolverMemory CholeskySolver::memory_for(int64_t rows, int64_t columns, at::Device device) {
  // The matrix, its factor, and the copy that LAPACK works in.
  return {.matrices = 3 * values_in_matrix(rows, columns),
          .tiles = values_in_tile(rows, columns, device)};
}

bool CholeskySolver::factor(double new_damping) {
  RECORD_USER_SCOPE("torchqn::cholesky");
  damping = new_damping;
  triangle = Tensor();
  matrix_.diagonal().copy_(is_dual ? diagonal_ + damping : diagonal_.add(scales, damping));
  // LAPACK wants columns, and the transpose has those without a transposing copy.
  const auto [upper, has_failed] = ops::cholesky(matrix_.t(), /*upper=*/true);
  triangle = upper;
  // A pivot is what cancellation has left of its diagonal entry. With fewer digits than this, the
  // steps stop being accepted. A limit ten times higher or lower did as well.
  constexpr double kRoundings = 1e3;
  const double least = kRoundings * epsilon_of(matrix_.scalar_type());
  const Tensor is_lost = upper.diagonal().square().le(least * matrix_.diagonal()).any();
  double failure = 0;
  linear.space()
      .readback()
      .add(is_lost.logical_or(has_failed).to(matrix_.options()), &failure, Merge::Max)
      .fetch();
  return failure == 0;
}

SolverMemory QrSolver::memory_for(int64_t rows, int64_t columns, at::Device device) {
  // The triangle and a tile are joined, and LAPACK works in a copy of that.
  return {.matrices = 3 * values_in_matrix(rows, columns),
          .tiles = 3 * values_in_tile(rows, columns, device)};
}

bool QrSolver::factor(double new_damping) {
  damping = new_damping;
  triangle = Tensor();
  triangle = is_dual ? row_triangle(linear, scales, damping)
                     : column_triangle(linear, linear.penalty_curvatures().add(scales, damping));
  return true;
}

}  // namespace torchqn::detail
