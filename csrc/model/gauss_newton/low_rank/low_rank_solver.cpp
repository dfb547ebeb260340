// With c the damping and W = (S + D / c)^-1/2, the step is d = Wy for the y that minimises
//
//     |r + Ay|^2 + 2 p'y + c |y|^2,        A = JW,  p = Wq.
#include "model/gauss_newton/low_rank/low_rank_solver.h"

#include <ATen/TensorOperators.h>
#include <ATen/record_function.h>

#include "model/gauss_newton/low_rank/krylov_growth.h"
#include "model/gauss_newton/low_rank/pivot_rows.h"

namespace torchqn::detail {
namespace {

/// Where memory is short, a block of pivots must leave most of it to the subspace.
int64_t pivots_in_block(int64_t capacity) { return 1 + (capacity / 8); }

/// The most vectors that fit, each with its image and its rows of the small matrices, beside what
/// a block of pivots takes. It is the same on all ranks.
int64_t capacity_for(const Linearization& linear, double spare_values) {
  const int64_t columns = linear.jacobian().columns();
  const int64_t ranks = linear.space().collectives().size();
  const auto fits = [&](int64_t size) {
    // The Gram matrix, its damped copy, the factor, and the copy that LAPACK works in.
    const int64_t own = (columns / ranks) + linear.most_rows() + (4 * size);
    return (static_cast<double>(size) * static_cast<double>(own)) +
               values_for_pivoting(linear.most_rows(), columns, pivots_in_block(size)) <=
           spare_values;
  };
  int64_t size = kLeastRoomToGrow;
  while (size < columns && fits(size + 1)) {
    ++size;
  }
  return std::min(size, columns);
}

}  // namespace

Tensor LowRankSolver::scales_for(const Linearization& linear, const Tensor& scales,
                                 double damping) {
  if (!linear.has_penalty()) {
    return scales.defined() ? scales.rsqrt() : scales;
  }
  const Tensor of_penalty = linear.penalty_curvatures() / damping;
  return (scales.defined() ? of_penalty + scales : of_penalty + 1).rsqrt_();
}

double LowRankSolver::cost_for(const Linearization& linear, const RowKernel& kernel, int64_t rank) {
  const auto k = static_cast<double>(rank);
  const auto rows = static_cast<double>(linear.all_rows());
  const auto columns = static_cast<double>(linear.jacobian().columns());
  // Each vector takes a row of the kernel, products with the earlier vectors, and some passes over
  // memory. The constants were fitted to times beside the dense solver's.
  const double of_one = (rows * kernel.cost()) + ((k + 1000) * ((2 * rows) + columns)) + (k * k);
  return 0.8 * (k + 64) * of_one;
}

LowRankSolver::LowRankSolver(const ScaledJacobian& jacobian, const RowKernel* kernel,
                             double damping, const Setting& setting)
    : jacobian_(jacobian),
      subspace_(jacobian.linear(), capacity_for(jacobian.linear(), setting.spare_values)),
      damping_(damping) {
  const Linearization& linear = jacobian.linear();
  const int64_t capacity = subspace_.capacity();
  // The rest is for the iteration, unless the subspace can become the whole space.
  const int64_t most_pivots =
      std::min(linear.all_rows(), capacity == linear.jacobian().columns()
                                      ? capacity
                                      : capacity - std::max(kLeastRoomToGrow, capacity / 8));
  if (kernel != nullptr && most_pivots > 0) {
    add_pivot_rows(subspace_, jacobian, *kernel, damping,
                   {.in_all = most_pivots, .in_block = pivots_in_block(capacity)}, setting.draw);
  }
  subspace_.factor(damping);
  Tensor guess = setting.guess;
  if (guess.defined()) {
    guess = subspace_.slice_of(jacobian.scales().defined() ? guess / jacobian.scales() : guess);
  }
  is_complete_ = grow_by_gradients(subspace_, jacobian, scaled_slopes(linear.penalty_slopes()),
                                   damping, guess);
}

Tensor LowRankSolver::scaled_slopes(const Tensor& slopes) const {
  return jacobian_.linear().has_penalty() ? subspace_.slice_of(jacobian_.scaled(slopes)) : Tensor();
}

bool LowRankSolver::factor(double damping) {
  if (std::exchange(damping_, damping) != damping) {
    subspace_.factor(damping);
  }
  return true;
}

DampedSolver::Solution LowRankSolver::solve(const Tensor& residuals, const Tensor& slopes) const {
  RECORD_USER_SCOPE("torchqn::direction");
  const Tensor minimum =
      subspace_.minimum_for(subspace_.slopes_of(residuals, scaled_slopes(slopes)));
  return {.step = jacobian_.scaled(subspace_.whole_of(subspace_.vector_at(minimum))),
          .image = subspace_.image_at(minimum)};
}

}  // namespace torchqn::detail
