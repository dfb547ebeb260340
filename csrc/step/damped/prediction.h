#pragma once

#include <ATen/ops/stack.h>

#include "model/gauss_newton/solvers/solver.h"

namespace torchqn::detail {

/// The Gauss-Newton model's terms along a step.
struct Prediction {
  Prediction(const Linearization& linear, const DampedSolver::Solution& solution) {
    const auto& [step, image] = solution;
    std::array<double, 3> of_rows{};
    std::array<double, 3> of_step{};
    linear.space()
        .readback()
        .add(at::stack({linear.residuals().dot(image), image.dot(image),
                        linear.residuals().dot(linear.residuals())}),
             of_rows.data(), Merge::Sum)
        .add(at::stack({linear.penalty_slopes().dot(step),
                        linear.penalty_curvatures().dot(step.square()), step.dot(step)}),
             of_step.data(), Merge::Mean)
        .fetch();
    slope = 2 * (of_rows[0] + of_step[0]);
    curvature = 2 * (of_rows[1] + of_step[1]);
    length = std::sqrt(of_step[2]);
    squares = of_rows[2];
  }

  [[nodiscard]] double decrease(double share) const {
    return -share * (slope + (share * curvature / 2));
  }

  /// Any step that takes away nearly all of the loss gains what was predicted. So what is left must
  /// be as predicted too.
  [[nodiscard]] bool is_exact(double actual, double noise) const {
    const double scale = std::min(decrease(1), std::abs(squares - decrease(1)));
    return std::abs(actual - decrease(1)) <= std::clamp(noise, 1e-6 * scale, 1e-3 * scale);
  }

  /// The part of the curvature along the step that the damping has added.
  [[nodiscard]] double damping_share() const { return 1 + (curvature / slope); }

  double slope;
  double curvature;
  double length;
  /// r'r, where the step begins.
  double squares;
};

}  // namespace torchqn::detail
