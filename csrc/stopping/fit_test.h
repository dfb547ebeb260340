// Whether a least-squares fit is at its minimum, by its own Gauss-Newton model.
//
// The undamped step gains the part of r'r that lies in the span of J. Over the variance of one
// observation, that is the squared distance to the minimum in standard deviations (Bates and Watts
// 1981). So the test is the same in any units, which a test of the gradient cannot be.
#pragma once

#include "model/fit/fit_assessment.h"
#include "stopping/outcome.h"
#include "stopping/thresholds.h"

namespace torchqn::detail {

/// Whether further iterations would be wasted.
TORCHQN_ANYWHERE inline bool is_settled(const FitAssessment& fit) {
  return fit.decrease <= threshold::kSettledFit * fit.sum_of_squares;
}

/// The same beside the rounding. An assessment allows for a few roundings of each parameter, and
/// this for half of one.
TORCHQN_ANYWHERE inline bool has_nothing_to_gain(FitAssessment fit) {
  fit.decrease -= fit.rounding / (4 * kRoundingsOfValue * kRoundingsOfValue);
  return is_settled(fit);
}

/// Whether the fit is as near its minimum as a claim of convergence needs.
TORCHQN_ANYWHERE inline bool is_within_tolerance(const FitAssessment& fit) {
  using namespace threshold;
  const double share = std::min(kNegligibleChanges * kChange,
                                kShareOfVariance / std::max(1.0, fit.degrees_of_freedom));
  return fit.decrease <= share * fit.sum_of_squares;
}

/// The same, allowing for what the parameters' precision cannot resolve.
TORCHQN_ANYWHERE inline bool is_within_rounding(const FitAssessment& fit) {
  return is_within_tolerance(fit.without_rounding());
}

/// A small gradient does not show that a nearly exact fit is within its tiny error bars.
TORCHQN_ANYWHERE inline bool overrules_gradient_test(const FitAssessment& fit) {
  return fit.degrees_of_freedom > 0 && !is_within_rounding(fit);
}

/// A value that nothing depends on may simply be unused, so that calls only for a warning.
TORCHQN_ANYWHERE inline Outcome in_view_of(Degeneracy degeneracy, Outcome outcome) {
  if (degeneracy == Degeneracy::None || outcome.cause == Cause::Flat ||
      outcome.cause == Cause::Tuned) {
    return outcome;
  }
  if (degeneracy == Degeneracy::Flat) {
    return {outcome.status, Cause::PartlyFlat};
  }
  return {Status::PrecisionLimit,
          degeneracy == Degeneracy::Plateau ? Cause::Plateau : Cause::Scaling};
}

}  // namespace torchqn::detail
