#pragma once

#include "model/gauss_newton/solvers/solver.h"

namespace torchqn::detail {

/// A solver that holds a triangle R, such that R'R is the damped matrix on the smaller side of J.
class DenseSolver : public DampedSolver {
 public:
  [[nodiscard]] Solution solve(const Tensor& residuals, const Tensor& slopes) const override;

 protected:
  /// `scales` is the diagonal of S, or undefined for the identity. In the dual form D is exact only
  /// at this damping, and grows with it, since otherwise each damping would need its own matrix.
  DenseSolver(const Linearization& linear, const Tensor& scales, double damping);

  const Linearization& linear;
  bool is_dual;
  /// S. In the dual form it takes in D, and is inverted.
  Tensor scales;
  double damping = 0;
  Tensor triangle;
};

/// Forms the normal matrix once, and factors it for each damping.
class CholeskySolver final : public DenseSolver {
 public:
  CholeskySolver(const Linearization& linear, const Tensor& scales, double damping);
  static SolverMemory memory_for(int64_t rows, int64_t columns, at::Device device);

  bool factor(double new_damping) override;

 private:
  Tensor matrix_;
  Tensor diagonal_;
};

/// Factors J itself. That takes several times as long, but does not square its condition number.
class QrSolver final : public DenseSolver {
 public:
  QrSolver(const Linearization& linear, const Tensor& scales, double damping)
      : DenseSolver(linear, scales, damping) {}
  static SolverMemory memory_for(int64_t rows, int64_t columns, at::Device device);

  bool factor(double new_damping) override;
};

}  // namespace torchqn::detail
