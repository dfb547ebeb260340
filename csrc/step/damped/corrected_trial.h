#pragma once

#include "model/gauss_newton/solvers/bounded_system.h"
#include "objective/workspace.h"

namespace torchqn::detail {

/// A Gauss-Newton trial, and the corrections that bend it along a curved valley.
///
/// The model takes the residuals at a step d to be r + Jd. A trial shows what they really are, so
/// solving again with r(x + d) - Jd in the place of r allows for the difference. That costs one
/// evaluation and no new matrix. It is repeated under Anderson's (1965) acceleration.
class CorrectedTrial {
 public:
  using Solution = DampedSolver::Solution;

  /// `scales` weighs the entries of a step, unless it is undefined.
  CorrectedTrial(Workspace& workspace, const Point& origin, const LinearizedLoss& loss,
                 const BoundedSystem& system, const Tensor& scales)
      : workspace_(workspace), origin_(origin), loss_(loss), system_(system), scales_(scales) {}

  /// Evaluates the loss alone. `distance` is the step's Euclidean length. Returns whether it is the
  /// lowest so far.
  bool evaluate(const Solution& solution, double distance);
  /// Makes up to `most` corrections, until the loss has fallen by `enough` or they stop paying.
  void correct(int64_t most, double enough, double max_distance);

  /// How much the best step changes the objective.
  [[nodiscard]] double change() const { return change_; }
  /// Makes that step the workspace's direction, and its end the trial point, with a gradient.
  /// Returns the origin's slope along it.
  double add_gradient();

 private:
  [[nodiscard]] Tensor scaled(const Tensor& step) const;

  Workspace& workspace_;
  const Point& origin_;
  const LinearizedLoss& loss_;
  const BoundedSystem& system_;
  const Tensor& scales_;
  Solution best_;
  double change_ = 0;
  bool is_best_last_ = false;
};

}  // namespace torchqn::detail
