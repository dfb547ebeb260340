#pragma once

#include "model/gauss_newton/solvers/solver.h"

namespace torchqn::detail {

/// Holds a triangle R, such that R'R is the damped matrix on the smaller side of J. It forms that
/// matrix once, and factors it for each damping by Cholesky's method. Once that has lost nearly all
/// digits, it factors J itself by QR, which takes several times as long.
class DenseSolver final : public DampedSolver {
 public:
  /// The float64 values that it holds at its peak: in matrices, and in the tiles of J on the way.
  struct Memory {
    double matrices;
    double tiles;
  };
  static Memory memory_for(int64_t rows, int64_t columns, at::Device device);

  /// In the dual form D is exact only at the problem's damping, and grows with it, since otherwise
  /// each damping would need its own matrix.
  explicit DenseSolver(const DampedProblem& problem);

  void factor(double damping) override;
  [[nodiscard]] Solution solve(const Tensor& residuals, const Tensor& slopes) const override;
  [[nodiscard]] double hat_trace() const override;

 private:
  bool try_cholesky();

  const Linearization& linear_;
  bool is_dual_;
  /// S. In the dual form it takes in D, and is inverted.
  Tensor scales_;
  double damping_ = 0;
  Tensor matrix_;
  /// Of the matrix, without the damping.
  Tensor diagonal_;
  Tensor triangle_;
};

class DenseKind final : public SolverKind {
 public:
  [[nodiscard]] Solver name() const override { return Solver::Dense; }
  [[nodiscard]] bool applies(const Linearization& linear,
                             const SolverBudget& budget) const override;
  [[nodiscard]] double cost(const Linearization& linear, double row_cost) const override;
  [[nodiscard]] double launches(const Linearization& linear, double tensors) const override;
  std::unique_ptr<DampedSolver> prepare(const DampedProblem& problem) override {
    return std::make_unique<DenseSolver>(problem);
  }
  void after_step(const DampedSolver::Facts& facts, const Tensor& /*step*/) override {
    has_lost_digits_ |= facts.has_lost_digits;
  }
  void forget() override { has_lost_digits_ = false; }
  void transfer(StateArchive& archive) override {
    archive.flag("has_lost_digits", has_lost_digits_);
  }

 private:
  bool has_lost_digits_ = false;
};

}  // namespace torchqn::detail
