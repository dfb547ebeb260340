// What a fit's own Gauss-Newton model says of it, for an optimizer and for each problem of a batch.
// There is no torch in here.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

#include "ops/anywhere.h"

namespace torchqn::detail {

/// Error bars are those of the solution only within so many standard deviations of it.
constexpr double kNearEnoughForErrors = 0.1;

/// What the undamped model says at one point. None of it depends on units.
struct FitAssessment {
  /// What the step to the model's minimum gains.
  double decrease;
  /// How much of that the rounding of the parameters can explain.
  double rounding;
  double sum_of_squares;
  /// The observations less the parameters.
  double degrees_of_freedom;

  [[nodiscard]] TORCHQN_ANYWHERE FitAssessment without_rounding() const {
    FitAssessment rest = *this;
    rest.decrease -= rounding;
    return rest;
  }

  /// Whether the minimum is more than this many standard deviations away.
  [[nodiscard]] TORCHQN_ANYWHERE bool is_farther_than(double deviations) const {
    return decrease * degrees_of_freedom > deviations * deviations * sum_of_squares;
  }
  /// A valley that leads to infinity may have little left to gain, but never next to nothing.
  [[nodiscard]] TORCHQN_ANYWHERE bool may_be_running_off() const {
    return without_rounding().is_too_far_for_errors();
  }
  [[nodiscard]] TORCHQN_ANYWHERE bool is_too_far_for_errors() const {
    return is_farther_than(kNearEnoughForErrors);
  }
};

/// How the point where a fit has ended may be no solution, though no step lowers the loss.
enum class Degeneracy : std::uint8_t {
  None,
  Flat,        ///< The residuals ignore a value wherever it was tried. It may be unused.
  Plateau,     ///< They ignore some direction here, because it has saturated.
  Cancelling,  ///< Some values have run off along a valley, where their effects cancel.
};

/// A parameter is rounded once, and the model that it enters a few times more.
constexpr double kRoundingsOfValue = 2;

/// The share of a column of J that may be rounding, together with that of the other columns. In
/// half precision so many roundings would be most of it.
TORCHQN_ANYWHERE inline double error_of_column(double epsilon, int64_t columns) {
  return std::min(16 * epsilon * std::sqrt(static_cast<double>(columns)), 1e-2);
}

/// A direction is weak if, by the model, moving each value by up to its own size or by 1 adds less
/// than this share to the sum of squares. That is a tenth of one observation's variance, within
/// limits.
TORCHQN_ANYWHERE inline double weak_share(double observations) {
  return std::min(std::max(0.1 / observations, 1e-6), 1e-3);
}

/// A value's entry of (J'J)^-1 in those units.
TORCHQN_ANYWHERE inline double looseness_of(double variance, double value) {
  return variance / std::max(1.0, value * value);
}
/// From the sum of that over the values, which no direction's own can exceed.
TORCHQN_ANYWHERE inline bool may_be_weak(double looseness, double observations,
                                         double sum_of_squares) {
  return !(looseness * weak_share(observations) * sum_of_squares < 1);
}

}  // namespace torchqn::detail
