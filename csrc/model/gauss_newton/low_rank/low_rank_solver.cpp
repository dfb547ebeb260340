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

ScaledJacobian LowRankSolver::jacobian_of(const DampedProblem& problem) {
  Tensor squares = problem.scales;
  if (problem.linear.has_penalty()) {
    const Tensor of_penalty = problem.linear.penalty_curvatures() / problem.damping;
    squares = squares.defined() ? of_penalty + squares : of_penalty + 1;
  }
  return {problem.linear, squares.defined() ? squares.rsqrt() : squares, problem.poll};
}

LowRankSolver::LowRankSolver(const DampedProblem& problem, int64_t draw, Tensor guess)
    : jacobian_(jacobian_of(problem)),
      subspace_(problem.linear, capacity_for(problem.linear, problem.budget.spare_values)),
      damping_(problem.damping) {
  const Linearization& linear = problem.linear;
  const int64_t capacity = subspace_.capacity();
  // The rest is for the iteration, unless the subspace can become the whole space.
  const int64_t most_pivots =
      std::min(linear.all_rows(), capacity == linear.jacobian().columns()
                                      ? capacity
                                      : capacity - std::max(kLeastRoomToGrow, capacity / 8));
  if (problem.budget.has_rows && most_pivots > 0) {
    add_pivot_rows(subspace_, jacobian_, RowKernel(jacobian_), damping_,
                   {.in_all = most_pivots, .in_block = pivots_in_block(capacity)}, draw);
  }
  subspace_.factor(damping_);
  if (guess.defined()) {
    guess = subspace_.slice_of(jacobian_.scales().defined() ? guess / jacobian_.scales() : guess);
  }
  facts.is_in_subspace = true;
  facts.is_truncated = !grow_by_gradients(subspace_, jacobian_,
                                          scaled_slopes(linear.penalty_slopes()), damping_, guess);
}

Tensor LowRankSolver::scaled_slopes(const Tensor& slopes) const {
  return jacobian_.linear().has_penalty() ? subspace_.slice_of(jacobian_.scaled(slopes)) : Tensor();
}

void LowRankSolver::factor(double damping) {
  if (std::exchange(damping_, damping) != damping) {
    subspace_.factor(damping);
  }
}

DampedSolver::Solution LowRankSolver::solve(const Tensor& residuals, const Tensor& slopes) const {
  RECORD_USER_SCOPE("torchqn::direction");
  const Tensor minimum =
      subspace_.minimum_for(subspace_.slopes_of(residuals, scaled_slopes(slopes)));
  return {.step = jacobian_.scaled(subspace_.whole_of(subspace_.vector_at(minimum))),
          .image = subspace_.image_at(minimum)};
}

double LowRankSolver::hat_trace() const { return subspace_.hat_trace(); }

double LowRankKind::expected_rank() const {
  // The first damping hides nearly all of a network's spectrum.
  constexpr int64_t kFirstRank = 32;
  return static_cast<double>(rank_ > 0 ? rank_ : kFirstRank);
}

double LowRankKind::cost(const Linearization& linear, double row_cost) const {
  const double k = expected_rank();
  const auto rows = static_cast<double>(linear.all_rows());
  const auto columns = static_cast<double>(linear.jacobian().columns());
  // Each vector takes a row of the kernel, products with the earlier vectors, and some passes over
  // memory. The constants were fitted to times beside the dense solver's.
  const double of_one = (rows * row_cost) + ((k + 1000) * ((2 * rows) + columns)) + (k * k);
  return 0.8 * (k + 64) * of_one;
}

// The constants were counted on networks of 8 to 16 tensors, at ranks up to 1,000. The work before
// and after the blocks of pivots takes as many as two blocks.
double LowRankKind::launches(const Linearization& /*linear*/, double tensors) const {
  return (2 + (expected_rank() / kPivotsInBlock)) * (40 + (12 * tensors));
}

std::unique_ptr<DampedSolver> LowRankKind::prepare(const DampedProblem& problem) {
  const Tensor guess = std::exchange(truncated_step_, {});
  auto solver = std::make_unique<LowRankSolver>(
      problem, draws_++, guess.defined() ? problem.linear.space().whole(guess) : guess);
  rank_ = solver->rank();
  return solver;
}

void LowRankKind::transfer(StateArchive& archive) {
  archive.count("solver_rank", rank_);
  archive.count("solver_draws", draws_);
  archive.vector("truncated_step", truncated_step_);
}

}  // namespace torchqn::detail
