// What a fit's own Gauss-Newton model says of it, for an optimizer and for each problem of a batch.
// There is no torch in here.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

#include "ops/anywhere.h"

namespace torchqn::detail {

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
/// A direction is lost if it changes the residuals by fewer roundings of the columns of J.
constexpr double kRoundingsOfColumn = 16;
/// Error bars are those of the solution only within this many standard deviations of it.
constexpr double kNearEnoughForErrors = 0.1;

/// A direction is weak if, by the model, moving each value by up to its own size or by 1 adds less
/// than this share to the sum of squares. That is a tenth of one observation's variance, within
/// limits.
TORCHQN_ANYWHERE inline double weak_share(double observations) {
  return std::min(std::max(0.1 / observations, 1e-6), 1e-3);
}

/// The values cancel if the model is less than this share of their separate effects. Along such a
/// valley the rank is lost when about half of the digits have gone.
TORCHQN_ANYWHERE inline double cancelled_share(double epsilon) {
  return std::sqrt(std::sqrt(epsilon));
}

}  // namespace torchqn::detail
