#pragma once

#include "model/gauss_newton/solvers/solver.h"

namespace torchqn::detail {

/// Solves exactly, in a time that follows the entries of a sparse J. README.md has the method. It
/// keeps no state: what it remembers is in the budget's SparseStructure, and changes no result.
class SparseKind final : public SolverKind {
 public:
  [[nodiscard]] Solver name() const override { return Solver::Sparse; }
  [[nodiscard]] bool applies(const Linearization& /*linear*/,
                             const SolverBudget& budget) const override {
    return budget.sparse != nullptr;
  }
  /// No other solver takes such a Jacobian.
  [[nodiscard]] double cost(const Linearization& /*linear*/, double /*row_cost*/) const override {
    return 0;
  }
  [[nodiscard]] double launches(const Linearization& /*linear*/,
                                double /*tensors*/) const override {
    return 0;
  }
  std::unique_ptr<DampedSolver> prepare(const DampedProblem& problem) override;
};

}  // namespace torchqn::detail
