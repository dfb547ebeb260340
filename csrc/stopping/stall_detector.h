// Notices when a run has stopped making progress. There is no torch in here.
#pragma once

#include "stopping/point_stats.h"
#include "stopping/thresholds.h"

namespace torchqn::detail {

enum class Stall : std::uint8_t {
  None,
  Slow,   ///< The loss has all but stopped falling. The method could go on.
  Stuck,  ///< The method cannot go on.
};

/// A tolerance of the user's has its meaning in torch. By default a small step is no sign, because
/// the parameters that it moves may be small too.
TORCHQN_ANYWHERE inline bool is_small_change(const PointStats& point, const StepStats& step,
                                             std::optional<double> tolerance) {
  return tolerance ? step.loss_change() < *tolerance || step.parameter_change <= *tolerance
                   : step.possible_change() < point.share_of_loss(threshold::kChange);
}

struct StallDetector {
  /// Takes in an iteration that has ended at `point`.
  TORCHQN_ANYWHERE Stall record(const PointStats& point, const StepStats& step, bool is_small) {
    using namespace threshold;
    small_changes = is_small ? small_changes + 1 : 0;
    const bool is_lower = point.value < lowest_value - point.noise;
    if (is_lower || point.optimality < lowest_optimality || !step.is_monotone) {
      lowest_value = is_lower ? point.value : lowest_value;
      lowest_optimality = point.optimality;
      no_progress_score = 0;
    } else {
      const double tiny = kRoundingsOfTinyStep * point.epsilon * point.magnitude;
      no_progress_score += step.parameter_change <= tiny ? kScoreOfTinyStep : 1;
    }
    if (no_progress_score >= kNoProgressScore) {
      return Stall::Stuck;
    }
    // A run that stays slow is reported after 20, 40, 80, ... iterations, since each report costs
    // an examination.
    const int64_t stretches =
        small_changes % kSmallChanges == 0 ? small_changes / kSmallChanges : 0;
    return stretches > 0 && (stretches & (stretches - 1)) == 0 ? Stall::Slow : Stall::None;
  }

  /// The best that the run has reached.
  double lowest_value = 0;
  double lowest_optimality = 0;
  /// Both count iterations in a row.
  int64_t no_progress_score = 0;
  int64_t small_changes = 0;
};

}  // namespace torchqn::detail
