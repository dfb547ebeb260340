// Chooses among the solvers. It goes by sizes and by what earlier steps have found, and never by a
// clock, so that runs repeat.
#pragma once

#include "model/gauss_newton/low_rank/low_rank_solver.h"
#include "model/gauss_newton/solvers/dense_solver.h"
#include "model/gauss_newton/sparse/sparse_solver.h"
#include "residuals/jacobian/find_jacobian.h"

namespace torchqn::detail {

class SolverTable {
 public:
  /// The one that the user has asked for, or else all that apply. There is at least one.
  std::vector<SolverKind*> candidates(const Linearization& linear, const SolverBudget& budget);
  /// By the cheapest of those.
  std::unique_ptr<DampedSolver> prepare(const DampedProblem& problem);

  void after_step(const DampedSolver::Facts& facts, const Tensor& step) {
    for (SolverKind* kind : all()) {
      kind->after_step(facts, step);
    }
  }

  std::vector<SolverKind*> all() {
    return std::apply([](auto&... kind) { return std::vector<SolverKind*>{&kind...}; }, kinds_);
  }

 private:
  /// The last keeps within any budget, and so serves where none applies.
  std::tuple<SparseKind, DenseKind, LowRankKind> kinds_;
};

// The solver is chosen once J is known. These tell the search for J what that choice will need.

/// It counts the dense solver's memory if no other can be used, and so may throw.
MemoryLimit memory_limit_for(const SolverOptions& options, int64_t rows, int64_t columns,
                             at::Device device);
/// Whether to look for a sparse J.
bool may_be_sparse(const SolverOptions& options, const VectorSpace& space);
JacobianFinder::Products when_to_use_products(const SolverOptions& options, int64_t rows,
                                              int64_t columns);

}  // namespace torchqn::detail
