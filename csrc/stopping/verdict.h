// What the findings at a stalled point mean. These functions are pure, and know nothing of torch.
#pragma once

#include "objective/loss_noise.h"
#include "stopping/gradient_test.h"
#include "stopping/outcome.h"
#include "stopping/stall_detector.h"

namespace torchqn::detail {

struct Findings {
  enum class Kind : std::uint8_t {
    Resolved,  ///< Newton's step accounts for the gradient, so `decrease` is all there is to gain.
    Unresolved,  ///< Some of the gradient is left, where the curvature is negative or too slight.
    Kink,        ///< The gradient jumps near the point.
    Flat,        ///< The gradient is zero at the point and wherever it was probed.
    Stationary,  ///< It is zero at the point and not around it.
    Vanishing,   ///< The loss and its gradient are zero if the parameters that still move are zero.
  };

  Kind kind = Kind::Unresolved;
  /// What Newton's step promises.
  double decrease = 0;
  /// What the loss would gain, to first order, if one parameter changed by its natural size or
  /// by 1.
  double gain = 0;
  /// How much of the loss is explained by the rounding of the parameters.
  double rounding = 0;
  bool is_zero_to_rounding = false;
  /// The most by which a second difference of the loss departed from what the gradients gave.
  double measured_noise = 0;
};

/// The decrease that is not worth going on for.
TORCHQN_ANYWHERE inline double negligible_decrease(const PointStats& point,
                                                   const Tolerances& tolerances) {
  return tolerances.change.value_or(
      point.share_of_loss(threshold::kNegligibleChanges * threshold::kChange));
}

/// The least decrease that is worth having and that rounding cannot explain.
TORCHQN_ANYWHERE inline double visible_decrease(const PointStats& point,
                                                const Tolerances& tolerances) {
  return negligible_decrease(point, tolerances) + point.noise;
}

/// Whether to search along Newton's step before giving a verdict.
TORCHQN_ANYWHERE inline bool is_worth_a_search(const PointStats& point, const Findings& findings,
                                               const Tolerances& tolerances) {
  using enum Findings::Kind;
  return findings.kind == Unresolved || findings.kind == Kink ||
         (findings.kind == Resolved && findings.decrease > visible_decrease(point, tolerances));
}

/// Whether the point is as low as the tolerance or the precision can tell. `failure` says why the
/// method could not go on.
TORCHQN_ANYWHERE inline bool is_minimum(const PointStats& point, const Findings& findings,
                                        const Tolerances& tolerances, Status failure) {
  using threshold::kFirstOrderShare;
  const bool is_resolved = findings.kind == Findings::Kind::Resolved;
  if (tolerances.change) {
    return (is_resolved ? findings.decrease : findings.gain) < *tolerances.change;
  }
  if (is_resolved && findings.decrease <= visible_decrease(point, tolerances) + findings.rounding) {
    return true;
  }
  // The other evidence takes the gradient's word, which a failed search has put in doubt.
  if (failure != Status::PrecisionLimit) {
    return false;
  }
  // The noise of half-precision parameters grows with the gradient, and must not excuse it.
  const double noise = std::min(point.noise, kFirstOrderShare * std::abs(point.value));
  return findings.is_zero_to_rounding ||
         findings.gain <= point.share_of_loss(kFirstOrderShare) + noise;
}

/// How a run ends when a search along Newton's step has not helped. Empty if it goes on.
TORCHQN_ANYWHERE inline std::optional<Outcome> verdict(const PointStats& point,
                                                       const Findings& findings,
                                                       const Tolerances& tolerances, Stall stall,
                                                       Status failure) {
  if (findings.kind == Findings::Kind::Flat) {
    return Outcome(Status::PrecisionLimit, Cause::Flat);
  }
  if (findings.kind == Findings::Kind::Stationary || findings.kind == Findings::Kind::Vanishing) {
    return Outcome(point.optimality <= threshold::kGradient ? Status::GradientTolerance
                                                            : Status::ChangeTolerance);
  }
  if (is_minimum(point, findings, tolerances, failure)) {
    return Outcome(Status::ChangeTolerance);
  }
  if (stall == Stall::Slow) {
    return std::nullopt;
  }
  if (failure != Status::PrecisionLimit || findings.kind == Findings::Kind::Resolved) {
    return Outcome(failure);
  }
  return Outcome(failure, findings.kind == Findings::Kind::Kink ? Cause::Kink : Cause::Scaling);
}

// ---- A loss whose arithmetic is coarser than its dtype, as a float32 model's is behind float64
// variables. To a fine probe its gradient is a staircase, so a run that has failed is probed again.

TORCHQN_ANYWHERE inline bool needs_coarse_probe(const PointStats& point, Status ending,
                                                const Tolerances& tolerances) {
  return !is_convergence(ending) && !point.has_zero_gradient && point.epsilon < kFloat32Epsilon &&
         tolerances.change.value_or(1) > 0;
}

/// What the coarse probe is told about the point.
TORCHQN_ANYWHERE inline PointStats as_if_float32(PointStats point) {
  point.epsilon = kFloat32Epsilon;
  point.noise = loss_noise(std::abs(point.value), kFloat32Epsilon);
  return point;
}

/// It allows for the noise that the coarse probe has measured, as far as float32 can explain that.
TORCHQN_ANYWHERE inline bool is_minimum_within_noise(const PointStats& point,
                                                     const Findings& coarse,
                                                     const Tolerances& tolerances) {
  const double noise = std::min(threshold::kNoiseOverMeasured * coarse.measured_noise,
                                as_if_float32(point).noise + coarse.rounding);
  return coarse.kind == Findings::Kind::Resolved &&
         coarse.decrease <= tolerances.change.value_or(visible_decrease(point, tolerances) + noise);
}

}  // namespace torchqn::detail
