// Where a run stands, for an optimizer and for each problem of a batch. There is no torch in here.
#pragma once

#include "stopping/verdict.h"

namespace torchqn::detail {

/// A run is under way, or has stalled and is due for an examination, or has ended.
struct RunState {
  TORCHQN_ANYWHERE static RunState starting_at(const PointStats& point) {
    return {.scale = std::max(std::abs(point.value), point.optimality),
            .detector = {.lowest_value = point.value, .lowest_optimality = point.optimality}};
  }

  /// Goes on, whatever had stalled or ended the run.
  TORCHQN_ANYWHERE void resume() {
    detector.no_progress_score = detector.small_changes = 0;
    stall = Stall::None;
    ending = {};
  }

  /// Takes in an iteration that has ended at `point`. A tolerance of the user's ends a run as it
  /// does in torch. By default a lack of progress only stalls it.
  TORCHQN_ANYWHERE void record(const PointStats& point, const auto& vectors,
                               const auto& previous_gradient, const StepStats& step,
                               const Tolerances& tolerances) {
    const bool is_small = is_small_change(point, step, tolerances.change);
    if (!tolerances.gradient &&
        passes_gradient_test(point, vectors, previous_gradient, step, scale)) {
      ending = Outcome(Status::GradientTolerance);
    } else if (tolerances.change && is_small) {
      ending = Outcome(Status::ChangeTolerance);
    }
    const Stall detected = detector.record(point, step, is_small);
    stall = ending ? Stall::None : detected;
  }

  /// Whether a search from a stalled point, having reached `value`, shows that the run can go on.
  [[nodiscard]] TORCHQN_ANYWHERE bool made_progress(const PointStats& point, double value,
                                                    const Tolerances& tolerances) const {
    return value <
           std::min(point.value, detector.lowest_value) - visible_decrease(point, tolerances);
  }

  /// Ends an examination that has made no progress, and returns the verdict.
  TORCHQN_ANYWHERE std::optional<Outcome> conclude(const PointStats& point,
                                                   const Findings& findings,
                                                   const Tolerances& tolerances, Status failure) {
    const auto outcome = verdict(point, findings, tolerances, scale, stall, failure);
    stall = Stall::None;
    // A failed search may be the closure's fault and pass, so it is not remembered.
    if (outcome && outcome->status != Status::LineSearchFailed) {
      ending = outcome;
    }
    return outcome;
  }

  /// Empty unless the run has ended, at a point whose gradient has this largest entry.
  [[nodiscard]] TORCHQN_ANYWHERE std::optional<Outcome> outcome(
      double optimality, const Tolerances& tolerances) const {
    return optimality <= tolerances.gradient.value_or(0) ? Outcome(Status::GradientTolerance)
                                                         : ending;
  }

  /// The larger of the loss and its gradient where the run began. Below 1 it makes the default
  /// tests stricter, and it never makes one looser.
  double scale = 0;
  StallDetector detector;
  Stall stall = Stall::None;
  std::optional<Outcome> ending = std::nullopt;
};

}  // namespace torchqn::detail
