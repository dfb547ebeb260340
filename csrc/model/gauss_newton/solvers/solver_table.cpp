#include "model/gauss_newton/solvers/solver_table.h"

#include "model/gauss_newton/low_rank/low_rank_solver.h"
#include "model/gauss_newton/solvers/damped_system.h"
#include "residuals/jacobian/forms/part_products.h"

namespace torchqn::detail {
namespace {

/// Up to this many rows or columns, a dense step costs little more than the Jacobian.
constexpr int64_t kMostForDenseAlone = 500;

bool is_dense_alone(const SolverOptions& options) {
  return options.solver.value_or(Solver::Dense) == Solver::Dense;
}

/// In operations of a matrix product.
double dense_cost(const Linearization& linear, const RowKernel& kernel, bool has_lost_digits) {
  const auto rows = static_cast<double>(linear.all_rows());
  const auto columns = static_cast<double>(linear.jacobian().columns());
  const double order = std::min(rows, columns);
  const double of_values = rows * columns * (order + 200);
  // With fewer rows than columns, every rank forms the whole matrix from the values.
  const int64_t ranks = linear.space().collectives().size();
  const double of_dual =
      ranks > 1 ? of_values * static_cast<double>(ranks) : rows * rows * kernel.cost() / 2;
  const double of_matrix = rows >= columns ? of_values : of_dual;
  const double of_cholesky = std::pow(order, 3) * static_cast<double>(ranks);
  return of_matrix + of_cholesky + (has_lost_digits ? 6 * of_values : 0);
}

}  // namespace

MemoryLimit memory_limit_for(const SolverOptions& options, int64_t rows, int64_t columns,
                             at::Device device) {
  if (!is_dense_alone(options)) {
    return {rows, columns, 0, options.max_bytes,
            "The loss has no second derivative, with which the step could do without the "
            "Jacobian. Use StochasticGaussNewton on minibatches, or fewer points"};
  }
  const SolverMemory needed = DampedSystem::memory_for(rows, columns, device);
  MemoryLimit memory(rows, columns, needed.matrices, options.max_bytes,
                     options.solver ? "Use solver='auto'" : "Use a smaller batch");
  memory.reserve(needed.tiles);
  return memory;
}

JacobianFinder::Products when_to_use_products(const SolverOptions& options, int64_t rows,
                                              int64_t columns) {
  using enum JacobianFinder::Products;
  // Up to this size, an exact step is worth hundreds of passes.
  constexpr int64_t kMostForSlowRows = 2000;
  if (is_dense_alone(options)) {
    return Never;
  }
  const int64_t most = options.solver == Solver::Auto ? kMostForSlowRows : kMostForDenseAlone;
  return std::min(rows, columns) > most ? IfRowsAreSlow : IfRowsDoNotFit;
}

Solver solver_by_size(const Linearization& linear, const SolverRoom& room) {
  if (room.options.solver != Solver::Auto) {
    return room.options.solver.value_or(Solver::Dense);
  }
  const int64_t columns = linear.jacobian().columns();
  const SolverMemory needed =
      DampedSystem::memory_for(linear.all_rows(), columns, linear.space().device());
  const bool fits =
      sizeof(double) * needed.matrices <= static_cast<double>(room.options.max_bytes) &&
      needed.matrices + needed.tiles <= room.spare_values + MemoryLimit::kUncountedValues;
  if (!room.has_rows || !fits) {
    return Solver::LowRank;
  }
  return std::min(linear.all_rows(), columns) <= kMostForDenseAlone ? Solver::Dense : Solver::Auto;
}

bool is_low_rank_faster(const Linearization& linear, const RowKernel& kernel,
                        const SolverHistory& history) {
  // The first damping hides nearly all of a network's spectrum.
  constexpr int64_t kFirstRank = 32;
  return LowRankSolver::cost_for(linear, kernel, history.rank > 0 ? history.rank : kFirstRank) <
         dense_cost(linear, kernel, history.has_lost_digits);
}

}  // namespace torchqn::detail
