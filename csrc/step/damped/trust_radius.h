// The damping of a small fit, alone or in a batch (Moré 1978). Factoring again costs it nothing, so
// it keeps a radius in the norm of the scales, and takes the least damping whose step is within
// that. Near the minimum, that is next to none. There is no torch in here.
#pragma once

#include "step/damped/prediction.h"

namespace torchqn::detail {

struct TrustRadius {
  /// A step that has saturated the model is tried again, at this share of its length.
  static constexpr double kShareAfterRetreat = 0.25;
  static constexpr int kMostRetreats = 2;

  /// The first step may change the model by its own size, or by that of the residuals. `effects`
  /// is the sum of the squares of each value times the length of its column. A likelihood can be
  /// flat where it starts, and then has neither.
  TORCHQN_ANYWHERE void start(double effects, double sum_of_squares) {
    const double squares = std::max(effects, sum_of_squares);
    set_radius(squares > 0 ? std::sqrt(squares) : 1);
  }

  /// Begins an attempt at the least damping that it will try.
  TORCHQN_ANYWHERE void begin() {
    // Cholesky's method can still bear this much, even if the matrix is singular. If the last step
    // had no more, this one may go further.
    constexpr double kNextToNone = 1e-12;
    if (radius > 0) {
      damping = damping > 0 ? std::min(std::max(damping / 100, 1e-30), +kNextToNone) : kNextToNone;
    }
    least = damping;
    has_rejected = false;
  }

  /// Raises the damping until the step is within the radius. `length_at(damping)` solves for a
  /// step, and `fall()` is the rate at which the square of that length falls as the damping rises.
  TORCHQN_ANYWHERE double next(const auto& length_at, const auto& fall) {
    // The reciprocal of the length is nearly linear in the damping, and concave, so Newton's method
    // rises to the root (Hebden 1973).
    constexpr int kMostRounds = 40;
    for (int round = 0; std::isfinite(damping); ++round) {
      const double length = length_at(damping);
      if (radius == 0 || length <= 1.1 * radius || round == kMostRounds) {
        break;
      }
      const double rise = 2 * ((length / radius) - 1) * (length / fall()) * length;
      // There is no length if the matrix is not positive definite, or has overflowed. A negative
      // eigenvalue of a Hessian is of the size of the scales, and must not be passed by far.
      const double growth = damping < 1e-4 ? 1e3 : 10;
      damping = rise > 0 && std::isfinite(rise) ? damping + rise : damping * growth;
    }
    return damping;
  }

  /// Whether a trial was so exact that the radius alone held it back. If so, that has been widened.
  TORCHQN_ANYWHERE bool widens_after(const TrialOutcome& trial) {
    const bool widens =
        radius > 0 && !has_rejected && trial.is_exact && trial.length > 0.9 * radius;
    if (widens) {
      set_radius(TrialOutcome::kLeap * radius);
      damping = least;
    }
    return widens;
  }

  TORCHQN_ANYWHERE void reject(const TrialOutcome& trial) {
    has_rejected = true;
    const double share = trial.best_share > 0.1 ? std::min(trial.best_share, 0.5) : 0.1;
    const double length = radius > 0 && !(trial.length < radius) ? radius : trial.length;
    set_radius(length > 0 ? share * length : 0);
    damping *= radius > 0 ? 1 : 10;
  }

  TORCHQN_ANYWHERE void accept(const TrialOutcome& trial) {
    if (trial.ratio > TrialOutcome::kGoodRatio) {
      set_radius(std::max(radius, (trial.is_exact ? +TrialOutcome::kLeap : 2) * trial.length));
    } else if (trial.ratio < 0.25) {
      set_radius(trial.length / 2);
    } else if (radius == 0) {
      set_radius(trial.length);
    }
  }

  TORCHQN_ANYWHERE void set_radius(double value) { radius = std::min(value, 1e300); }

  /// Both are 0 before the first step. A damping that the user gives has no radius until its trial.
  double damping = 0;
  double radius = 0;
  // These hold within an attempt.
  double least = 0;
  bool has_rejected = false;
};

}  // namespace torchqn::detail
