#pragma once

#include "model/gauss_newton/low_rank/row_kernel.h"
#include "model/gauss_newton/low_rank/step_subspace.h"
#include "model/gauss_newton/solvers/solver.h"

namespace torchqn::detail {

/// Solves within a subspace that holds what the damping does not hide. Its time and memory are
/// linear in the rows and in the columns of J. README.md has the method.
class LowRankSolver final : public DampedSolver {
 public:
  struct Setting {
    /// The values that each rank may hold. It takes a few vectors even if they are more.
    double spare_values;
    /// The number of the random sequence that draws the pivots.
    int64_t draw;
    /// A step to try first, or undefined.
    Tensor guess;
  };

  /// The diagonal of W that turns the damping into a multiple of the identity, or undefined if it
  /// is one. D is then exact only at this damping, and grows with it.
  static Tensor scales_for(const Linearization& linear, const Tensor& scales, double damping);
  /// How long it takes with this many pivots, in operations of a matrix product.
  static double cost_for(const Linearization& linear, const RowKernel& kernel, int64_t rank);

  /// Finds the subspace for this damping, which also serves any larger one. `kernel` is null if
  /// some rank has only the products of J.
  LowRankSolver(const ScaledJacobian& jacobian, const RowKernel* kernel, double damping,
                const Setting& setting);

  bool factor(double damping) override;
  [[nodiscard]] Solution solve(const Tensor& residuals, const Tensor& slopes) const override;

  [[nodiscard]] int64_t rank() const { return subspace_.size(); }
  /// Whether the subspace was shown to hold nearly all that the step could gain.
  [[nodiscard]] bool is_complete() const { return is_complete_; }

 private:
  /// As a slice for A, or undefined if there is no penalty.
  [[nodiscard]] Tensor scaled_slopes(const Tensor& slopes) const;

  ScaledJacobian jacobian_;
  StepSubspace subspace_;
  double damping_;
  bool is_complete_;
};

}  // namespace torchqn::detail
