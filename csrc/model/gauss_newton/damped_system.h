#pragma once

#include "model/gauss_newton/solver.h"

namespace torchqn::detail {

/// Chooses the solver for one linearization: Cholesky's method, and QR once that has lost nearly
/// all digits.
class DampedSystem {
 public:
  using Solution = DampedSolver::Solution;

  /// `scales` is the diagonal of S, or undefined for the identity. `damping` is the first to be
  /// tried.
  DampedSystem(const Linearization& linear, Tensor scales, double damping);
  /// For whichever solver it may come to use.
  static SolverMemory memory_for(int64_t rows, int64_t columns, at::Device device);

  void factor(double damping);
  [[nodiscard]] Solution solve(const Tensor& residuals, const Tensor& slopes) const {
    return solver_->solve(residuals, slopes);
  }

 private:
  const Linearization& linear_;
  Tensor scales_;
  double first_damping_;
  std::unique_ptr<DampedSolver> solver_;
};

}  // namespace torchqn::detail
