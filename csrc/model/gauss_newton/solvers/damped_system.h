#pragma once

#include "model/gauss_newton/solvers/solver.h"
#include "model/gauss_newton/solvers/solver_table.h"

namespace torchqn::detail {

/// The solver for one linearization. A dense one is Cholesky's method, and QR once that has lost
/// nearly all digits.
class DampedSystem {
 public:
  using Solution = DampedSolver::Solution;

  /// A dense one. `scales` is the diagonal of S, or undefined for the identity. `damping` is the
  /// first to be tried, and the least.
  DampedSystem(const Linearization& linear, Tensor scales, double damping);
  /// Of the kind that `room` and `history` call for. `poll` is called during long work.
  DampedSystem(const Linearization& linear, Tensor scales, double damping, const SolverRoom& room,
               SolverHistory history, const std::function<void()>& poll);
  /// For whichever dense solver it may come to use.
  static SolverMemory memory_for(int64_t rows, int64_t columns, at::Device device);

  void factor(double damping);
  [[nodiscard]] Solution solve(const Tensor& residuals, const Tensor& slopes) const {
    return solver_->solve(residuals, slopes);
  }

  /// Whether its steps may fall far short of the damped model's minimum.
  [[nodiscard]] bool is_truncated() const { return is_truncated_; }
  /// With what this solver has found, but for its step.
  [[nodiscard]] const SolverHistory& history() const { return history_; }

 private:
  const Linearization& linear_;
  Tensor scales_;
  double first_damping_;
  SolverHistory history_;
  bool is_truncated_ = false;
  std::unique_ptr<DampedSolver> solver_;
};

}  // namespace torchqn::detail
