// There is no torch in here, so a batch's kernel runs the same code.
#pragma once

#include <algorithm>
#include <cmath>

#include "ops/anywhere.h"

namespace torchqn::detail {

/// What a trial has shown of the model that proposed it.
struct TrialOutcome {
  /// The share of the predicted decrease that a step must reach to be accepted.
  static constexpr double kLeastRatio = 1e-4;
  static constexpr double kGoodRatio = 0.75;
  /// Where the model is exact, as that of a linear fit is, the next step may go this much further.
  static constexpr double kLeap = 1e3;

  /// In the norm of the scales.
  double length = 0;
  /// The decrease over the predicted one, with and without the corrections.
  double ratio = 0;
  double plain_ratio = 0;
  /// Whether the prediction was as good as that of a linear fit.
  bool is_exact = false;
  /// The share of the step at which a parabola through the trial has its minimum.
  double best_share = 0;
};

/// The Gauss-Newton model along a step: a share t of it changes the loss by slope t + curvature
/// t^2.
struct Prediction {
  [[nodiscard]] TORCHQN_ANYWHERE double decrease(double share = 1) const {
    return -share * (slope + (share * curvature));
  }

  /// From the change of the loss over the whole step, which `noise` blurs.
  [[nodiscard]] TORCHQN_ANYWHERE TrialOutcome judge(double change, double noise) const {
    TrialOutcome outcome = {.best_share = slope / (2 * (slope - change))};
    if (decrease() > noise) {
      outcome.plain_ratio = -change / decrease();
      // Any step that takes away nearly all of the loss gains what was predicted. So what is left
      // must be as predicted too.
      const double scale = std::min(decrease(), std::abs(squares - decrease()));
      outcome.is_exact =
          std::abs(change + decrease()) <= std::min(std::max(noise, 1e-6 * scale), 1e-3 * scale);
    }
    return outcome;
  }

  /// The part of the curvature along the step that the damping has added.
  [[nodiscard]] double damping_share() const { return 1 + (2 * curvature / slope); }

  double slope = 0;
  double curvature = 0;
  /// r'r, where the step begins.
  double squares = 0;
};

}  // namespace torchqn::detail
