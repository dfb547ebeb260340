// Where a run stands, for an optimizer and for each problem of a batch. There is no torch in here.
#pragma once

#include "stopping/verdict.h"

namespace torchqn::detail {

/// A run is under way, or has stalled and is due for an examination, or has ended.
struct RunState {
  TORCHQN_ANYWHERE static RunState starting_at(const PointStats& point) {
    return {.scale = std::max(std::abs(point.value), point.optimality),
            .detector = {.lowest_value = point.value, .lowest_optimality = point.optimality},
            .stall = may_be_flat(point) ? Stall::Slow : Stall::None};
  }

  /// A gradient of exactly zero is that of a plateau as well as of a minimum.
  TORCHQN_ANYWHERE static bool may_be_flat(const PointStats& point) {
    return point.has_zero_gradient && point.value != 0;
  }

  /// Whether the loss is so far below its scale that it may be on its way to zero. Nothing at the
  /// point itself tells a minimum of zero at the origin from a fit of data in tiny units.
  [[nodiscard]] TORCHQN_ANYWHERE bool may_vanish(double value) const {
    return falls_below_scale(value) >= 0;
  }

  /// Whether a fit's own model has no say in an examination. To that, a loss that vanishes with its
  /// parameters always has all of itself left to gain.
  [[nodiscard]] TORCHQN_ANYWHERE bool is_for_probe_alone(double value,
                                                         const Tolerances& tolerances) const {
    return tolerances.change ||
           (stall == Stall::Slow && detector.small_changes == 0 && may_vanish(value));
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
    const bool has_fallen_further =
        !tolerances.gradient && may_vanish(point.value) &&
        falls_below_scale(point.value) > falls_below_scale(detector.lowest_value);
    if (!tolerances.gradient && !may_be_flat(point) &&
        passes_gradient_test(point, vectors, previous_gradient, step, scale)) {
      ending = Outcome(Status::GradientTolerance);
    } else if (tolerances.change && is_small && !step.is_truncated) {
      ending = Outcome(Status::ChangeTolerance);
    }
    const Stall detected = detector.record(point, step, is_small);
    stall = ending || point.optimality == 0 ? Stall::None : detected;
    if (!ending && stall == Stall::None && (has_fallen_further || may_be_flat(point))) {
      stall = Stall::Slow;
    }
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
    const auto outcome = verdict(point, findings, tolerances, stall, failure);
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
    const bool is_in_doubt = stall != Stall::None || (ending && ending->cause == Cause::Flat);
    const bool is_within =
        tolerances.gradient ? optimality <= *tolerances.gradient : optimality == 0 && !is_in_doubt;
    return is_within ? Outcome(Status::GradientTolerance) : ending;
  }

  /// How many of the marks for a vanishing loss `value` has passed, less one.
  [[nodiscard]] TORCHQN_ANYWHERE double falls_below_scale(double value) const {
    using namespace threshold;
    const double first = kVanishingLoss * std::min(1.0, scale);
    return value > 0 && value <= first
               ? std::floor(std::log(value / first) / std::log(kFurtherFall))
               : -1;
  }

  /// The larger of the loss and its gradient where the run began. Below 1 it makes the default
  /// tests stricter, and it never makes one looser.
  double scale = 0;
  StallDetector detector;
  Stall stall = Stall::None;
  std::optional<Outcome> ending = std::nullopt;
};

}  // namespace torchqn::detail
