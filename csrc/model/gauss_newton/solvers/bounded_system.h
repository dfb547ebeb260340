#pragma once

#include "model/gauss_newton/linearized_loss.h"

namespace torchqn::detail {

/// The damped model's minimum within the bounds, by any solver. Without bounds it is that solver
/// and no more.
class BoundedSystem {
 public:
  using Solution = DampedSolver::Solution;

  BoundedSystem(const LinearizedLoss& loss, Tensor scales, double damping, SolverTable& solvers,
                std::function<void()> poll);

  [[nodiscard]] bool has_bounds() const { return limits_ != nullptr; }
  /// In the norm of the scales.
  [[nodiscard]] double length_of(const Tensor& step) const;
  /// That of the step for which only the values that are pressed against a bound stay where they
  /// are. Then the rate at which its square falls as the damping rises.
  double length_at(double damping);
  [[nodiscard]] double fall_of_squared_length() const;

  Solution minimum(double damping);
  /// For other residuals, with the damping and the fixed values of the last minimum.
  [[nodiscard]] Solution solve(const Tensor& residuals) const;

  [[nodiscard]] DampedSolver::Facts facts() const;
  /// Of the last minimum.
  [[nodiscard]] double hat_trace() const { return system_->hat_trace(); }

 private:
  void build_system(double damping);
  /// Prepares to solve for the values that are not fixed. The others keep their part of `step`.
  void fix(const Tensor& is_fixed, const Tensor& step, double damping);
  void fix_pressed(double damping);
  [[nodiscard]] Solution solve_past_bounds(const Tensor& residuals) const;
  [[nodiscard]] Solution with_image(const Tensor& step) const;
  [[nodiscard]] Tensor scaled(const Tensor& step) const;
  [[nodiscard]] double value_of(const Solution& solution, double damping) const;
  [[nodiscard]] Tensor leaving_bounds(const Solution& solution, double damping) const;
  /// Moves towards a target beyond the bounds, and returns the values that those have stopped.
  Tensor advance(Solution& best, const Tensor& target, double damping) const;

  const LinearizedLoss& loss_;
  const Linearization& linear_;
  const StepLimits* limits_;
  Tensor scales_;
  SolverTable& solvers_;
  std::function<void()> poll_;
  Tensor is_fixed_;
  Solution offset_;
  std::optional<Linearization> of_free_;
  std::unique_ptr<DampedSolver> system_;
  /// What the system is factored for, and its solution for the model's own residuals.
  std::optional<double> damping_;
  Solution plain_;
  bool is_cut_short_ = false;
};

}  // namespace torchqn::detail
