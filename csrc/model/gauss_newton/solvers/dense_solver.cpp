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
#include <ATen/ops/linalg_cholesky_ex.h>
#include <ATen/ops/linalg_solve_triangular.h>
#include <ATen/ops/ones_like.h>
#include <ATen/record_function.h>

#include "model/gauss_newton/solvers/normal_matrices.h"
#include "residuals/jacobian/memory_limit.h"
#include "vectors/layout.h"

namespace torchqn::detail {
namespace {

/// (R'R)^-1 vector
Tensor divided_by(const Tensor& triangle, const Tensor& vector) {
  const Tensor half =
      at::linalg_solve_triangular(triangle.t(), vector.unsqueeze(1), /*upper=*/false);
  return at::linalg_solve_triangular(triangle, half, /*upper=*/true).squeeze(1);
}

}  // namespace

DenseSolver::Memory DenseSolver::memory_for(int64_t rows, int64_t columns, at::Device device) {
  // Cholesky's method has the matrix, its factor, and the copy that LAPACK works in. QR joins the
  // triangle and a tile, and LAPACK works in a copy of that.
  return {.matrices = 3 * std::pow(std::min(rows, columns), 2),
          .tiles = 3 * values_in_tile(rows, columns, device)};
}

DenseSolver::DenseSolver(const DampedProblem& problem)
    : linear_(problem.linear),
      is_dual_(linear_.all_rows() < linear_.jacobian().columns()),
      scales_(problem.scales.defined() ? problem.scales
                                       : at::ones_like(linear_.penalty_curvatures())) {
  if (is_dual_) {
    scales_ = scales_.add(linear_.penalty_curvatures(), 1 / problem.damping).reciprocal_();
    matrix_ = row_products(linear_,
                           problem.scales.defined() || linear_.has_penalty() ? scales_ : Tensor());
    diagonal_ = matrix_.diagonal().clone();
  } else {
    matrix_ = column_products(linear_);
    diagonal_ = matrix_.diagonal() + linear_.penalty_curvatures();
  }
}

void DenseSolver::factor(double damping) {
  damping_ = damping;
  // Each of these may take gigabytes, so the old one goes first.
  triangle_ = Tensor();
  facts.has_lost_digits = facts.has_lost_digits || !try_cholesky();
  if (facts.has_lost_digits) {
    matrix_ = Tensor();
    triangle_ = is_dual_
                    ? row_triangle(linear_, scales_, damping)
                    : column_triangle(linear_, linear_.penalty_curvatures().add(scales_, damping));
  }
}

bool DenseSolver::try_cholesky() {
  RECORD_USER_SCOPE("torchqn::cholesky");
  const Tensor damped = is_dual_ ? diagonal_ + damping_ : diagonal_.add(scales_, damping_);
  matrix_.diagonal().copy_(damped);
  // LAPACK wants columns, and the transpose has those without a transposing copy.
  const auto [upper, info] = at::linalg_cholesky_ex(matrix_.t(), /*upper=*/true);
  // A pivot is what cancellation has left of its diagonal entry. With fewer digits than this, the
  // steps stop being accepted. A limit ten times higher or lower did as well.
  constexpr double kRoundings = 1e3;
  double has_failed = 0;
  double cancellation = 0;
  if (damped.numel() > 0) {
    linear_.space()
        .readback()
        .add(info, &has_failed, Merge::Max)
        .add((damped / upper.diagonal().square()).max(), &cancellation, Merge::Max)
        .fetch();
  }
  // cuSOLVER reports no failure for a NaN, but that fails the comparison.
  const bool is_sound =
      has_failed == 0 && cancellation * kRoundings * epsilon_of(upper.scalar_type()) < 1;
  triangle_ = is_sound ? upper : Tensor();
  return is_sound;
}

DampedSolver::Solution DenseSolver::solve(const Tensor& residuals, const Tensor& slopes) const {
  RECORD_USER_SCOPE("torchqn::direction");
  const Jacobian& jacobian = linear_.jacobian();
  if (!is_dual_) {
    const Tensor step =
        divided_by(triangle_, linear_.summed(jacobian.transposed_times(residuals)).add_(slopes))
            .neg_();
    return {.step = step, .image = jacobian.times(step)};
  }
  const Tensor pull = slopes / damping_;
  const Tensor target =
      linear_.has_penalty() ? residuals - jacobian.times(scales_ * pull) : residuals;
  const Tensor dual = linear_.own_rows(divided_by(triangle_, linear_.gathered(target)));
  return {.step = linear_.summed(jacobian.transposed_times(dual)).add_(pull).mul_(scales_).neg_(),
          .image = (damping_ * dual) - residuals};
}

double DenseSolver::hat_trace() const {
  const Tensor variances = inverse_diagonal(triangle_);
  return static_cast<double>(variances.numel()) -
         linear_.agreed(is_dual_
                            ? damping_ * variances.sum()
                            : variances.dot(linear_.penalty_curvatures().add(scales_, damping_)));
}

bool DenseKind::applies(const Linearization& linear, const SolverBudget& budget) const {
  const auto [matrices, tiles] = DenseSolver::memory_for(
      linear.all_rows(), linear.jacobian().columns(), linear.space().device());
  return budget.has_rows &&
         sizeof(double) * matrices <= static_cast<double>(budget.options.max_bytes) &&
         matrices + tiles <= budget.spare_values + MemoryLimit::kUncountedValues;
}

double DenseKind::cost(const Linearization& linear, double row_cost) const {
  const auto rows = static_cast<double>(linear.all_rows());
  const auto columns = static_cast<double>(linear.jacobian().columns());
  const auto ranks = static_cast<double>(linear.space().collectives().size());
  const double order = std::min(rows, columns);
  const double of_values = rows * columns * (order + 200);
  // With fewer rows than columns, every rank forms the whole matrix from the values.
  const double of_dual = ranks > 1 ? of_values * ranks : rows * rows * row_cost / 2;
  const double of_cholesky = std::pow(order, 3) * ranks;
  return (rows >= columns ? of_values : of_dual) + of_cholesky +
         (has_lost_digits_ ? 6 * of_values : 0);
}

double DenseKind::launches(const Linearization& linear, double tensors) const {
  constexpr double kOfFactorization = 30;
  const int64_t rows =
      linear.all_rows() < linear.jacobian().columns() ? linear.all_rows() : linear.most_rows();
  const int64_t columns = linear.jacobian().columns();
  const double tiles = std::ceil(static_cast<double>(rows) * static_cast<double>(columns) /
                                 values_in_tile(rows, columns, linear.space().device()));
  // Each tensor takes two to write its share of a tile.
  return kOfFactorization + (tiles * 2 * tensors);
}

}  // namespace torchqn::detail
