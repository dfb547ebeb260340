#pragma once

#include "model/gauss_newton/low_rank/row_kernel.h"
#include "model/gauss_newton/low_rank/step_subspace.h"
#include "model/gauss_newton/solvers/solver.h"

namespace torchqn::detail {

/// Solves within a subspace that holds what the damping does not hide. Its time and memory are
/// linear in the rows and in the columns of J. README.md has the method.
class LowRankSolver final : public DampedSolver {
 public:
  /// J times the diagonal W that turns the damping into a multiple of the identity. D is then exact
  /// only at the problem's damping, and grows with it.
  static ScaledJacobian jacobian_of(const DampedProblem& problem);

  /// Finds the subspace for the problem's damping, which also serves any larger one. `draw` is the
  /// number of the random sequence for the pivots, and `guess` a step to try first, or undefined.
  LowRankSolver(const DampedProblem& problem, int64_t draw, Tensor guess);

  void factor(double damping) override;
  [[nodiscard]] Solution solve(const Tensor& residuals, const Tensor& slopes) const override;
  [[nodiscard]] double hat_trace() const override;
  [[nodiscard]] int64_t rank() const { return subspace_.size(); }

 private:
  /// As a slice for A, or undefined if there is no penalty.
  [[nodiscard]] Tensor scaled_slopes(const Tensor& slopes) const;

  ScaledJacobian jacobian_;
  StepSubspace subspace_;
  double damping_;
};

class LowRankKind final : public SolverKind {
 public:
  /// Up to this many rows or columns, a dense step costs little more than the Jacobian.
  static constexpr int64_t kLeastOrder = 500;

  [[nodiscard]] Solver name() const override { return Solver::LowRank; }
  [[nodiscard]] bool applies(const Linearization& linear,
                             const SolverBudget& /*budget*/) const override {
    return std::min(linear.all_rows(), linear.jacobian().columns()) > kLeastOrder;
  }
  [[nodiscard]] double cost(const Linearization& linear, double row_cost) const override;
  [[nodiscard]] double launches(const Linearization& linear, double tensors) const override;
  std::unique_ptr<DampedSolver> prepare(const DampedProblem& problem) override;
  void after_step(const DampedSolver::Facts& facts, const Tensor& step) override {
    truncated_step_ = facts.is_truncated ? step.clone() : Tensor();
  }
  void forget() override {
    rank_ = 0;
    truncated_step_ = Tensor();
  }
  void transfer(StateArchive& archive) override;

 private:
  [[nodiscard]] double expected_rank() const;

  /// The size of the last subspace, or 0 if there has been none.
  int64_t rank_ = 0;
  /// How many there have been, each with a random sequence of its own.
  int64_t draws_ = 0;
  /// The last step, if it was cut short. It has some of what the next would miss.
  Tensor truncated_step_;
};

}  // namespace torchqn::detail
