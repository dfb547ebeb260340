#include "model/gauss_newton/solvers/solver_table.h"

namespace torchqn::detail {
namespace {

bool is_dense_alone(const SolverOptions& options) {
  return options.solver.value_or(Solver::Dense) == Solver::Dense;
}

/// The operations of a matrix product that take as long as one launch. This is a round figure for a
/// few microseconds at some tens of teraflops, and has not been measured: benchmarks/gpu.py prints
/// it.
double cost_of_launch(at::Device device) { return device.is_cpu() ? 0 : 1e8; }

}  // namespace

std::vector<SolverKind*> SolverTable::candidates(const Linearization& linear,
                                                 const SolverBudget& budget) {
  Solver asked = budget.options.solver.value_or(Solver::Dense);
  // A sparse J has just one solver. A graph that gives none is left to the others.
  if (budget.sparse || asked == Solver::Sparse) {
    asked = budget.sparse ? Solver::Sparse : Solver::Auto;
  }
  std::vector<SolverKind*> found = all();
  std::erase_if(found, [&](const SolverKind* kind) {
    return asked == Solver::Auto ? !kind->applies(linear, budget) : kind->name() != asked;
  });
  return found.empty() ? std::vector{all().back()} : found;
}

std::unique_ptr<DampedSolver> SolverTable::prepare(const DampedProblem& problem) {
  const std::vector<SolverKind*> found = candidates(problem.linear, problem.budget);
  if (found.size() == 1) {
    return found[0]->prepare(problem);
  }
  const double row_cost = RowKernel(LowRankSolver::jacobian_of(problem)).cost();
  const Linearization& linear = problem.linear;
  const auto tensors = static_cast<double>(FactoredJacobian::of(linear.jacobian()).parameters());
  const auto cost_of = [&](const SolverKind* kind) {
    return kind->cost(linear, row_cost) +
           (cost_of_launch(linear.space().device()) * kind->launches(linear, tensors));
  };
  return std::ranges::min(found, {}, cost_of)->prepare(problem);
}

MemoryLimit memory_limit_for(const SolverOptions& options, int64_t rows, int64_t columns,
                             at::Device device) {
  if (!is_dense_alone(options)) {
    return {rows, columns, 0, options.max_bytes,
            "The loss has no second derivative, with which the step could do without the "
            "Jacobian. Use StochasticGaussNewton on minibatches, or fewer points"};
  }
  const DenseSolver::Memory needed = DenseSolver::memory_for(rows, columns, device);
  MemoryLimit memory(rows, columns, needed.matrices, options.max_bytes,
                     options.solver ? "Use solver='auto'" : "Use a smaller batch");
  memory.reserve(needed.tiles);
  return memory;
}

bool may_be_sparse(const SolverOptions& options, const VectorSpace& space) {
  return options.solver == Solver::Sparse ||
         (options.solver == Solver::Auto && !space.collectives().is_distributed() &&
          space.shape().whole_size > LowRankKind::kLeastOrder);
}

JacobianFinder::Products when_to_use_products(const SolverOptions& options, int64_t rows,
                                              int64_t columns) {
  using enum JacobianFinder::Products;
  // Up to this size, an exact step is worth hundreds of passes.
  constexpr int64_t kMostForSlowRows = 2000;
  if (is_dense_alone(options)) {
    return Never;
  }
  const int64_t most =
      options.solver == Solver::LowRank ? LowRankKind::kLeastOrder : kMostForSlowRows;
  return std::min(rows, columns) > most ? IfRowsAreSlow : IfRowsDoNotFit;
}

}  // namespace torchqn::detail
