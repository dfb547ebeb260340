// The tests that end a run, for an optimizer and for each problem of a batch. There is no torch in
// here. Those that look at vectors take an `evidence`, which measures them, with g the gradient
// less the entries that a bound blocks:
//
//   first_order_gain()           max |g_i| max(|x_i|, 1): what the loss would gain, to first order,
//                                if one parameter changed by its own size. Over the loss it is the
//                                relative gradient of Dennis and Schnabel (1983).
//   is_zero_within(share, size)  |f| <= share sum |g_i| min(|x_i|, size). Of a loss that cannot be
//                                negative, nothing is then left.
//   inertia()                    max |g_i / y_i| / n, for the change y over the last step. Among n
//                                entries, one changes n times less than is usual by mere chance.
#pragma once

#include <limits>
#include <optional>

#include "stopping/findings.h"
#include "stopping/outcome.h"

namespace torchqn::detail {

/// What the tests need to know of a point.
struct Standing {
  double value;
  /// max |g_i|
  double optimality;
  /// max |x_i|
  double magnitude;
  /// The rounding of the loss, and that of the parameters as a share of them.
  double noise;
  double epsilon;
};

/// How far an iteration went.
struct Progress {
  /// Of a step with these slopes at its ends, for its whole length. `jump` is the change of the
  /// loss on the way to its start.
  TORCHQN_ANYWHERE Progress(double first_slope, double last_slope, double decrease, double jump,
                            double parameter_change)
      // The loss can stand still by chance, or while a master copy moves, and the slopes then tell.
      : loss_change(std::max(std::abs(decrease), std::abs(first_slope + last_slope) / 2) +
                    std::abs(jump)),
        possible_change(
            std::max(loss_change, last_slope > first_slope
                                      ? first_slope / (last_slope - first_slope) * first_slope / 2
                                      : std::numeric_limits<double>::infinity())),
        parameter_change(parameter_change) {}

  double loss_change;
  /// The same, or more if the step stopped well short of the minimum along its line.
  double possible_change;
  double parameter_change;
  bool is_monotone = true;
  /// Whether the default test of the gradient is met.
  bool is_stationary = false;
};

/// Empty for the defaults, which follow the scale of the loss.
struct Tolerances {
  std::optional<double> gradient;
  std::optional<double> change;
};

/// A tolerance of the user's ends a run as it does in torch. Otherwise a lack of progress only
/// makes it due for an examination, which the caller carries out.
class StoppingTests {
 public:
  /// Where the run stands. The numbers are saved.
  enum class Stage : std::uint8_t {
    Running,
    Converged,
    AtPrecision,
    Stationary,
    AtKink,
    IllConditioned,
    /// Due for an examination, because the loss has all but stopped falling.
    Slow,
    /// Due for one, because the method cannot go on.
    Stuck,
  };

  /// What the tests remember of a run.
  struct Memory {
    /// The larger of the loss and its gradient where the run began. Below 1 it makes the default
    /// tests stricter, and it never makes one looser.
    double scale = 0;
    /// The best that the run has reached, and how long ago.
    double lowest_value = 0;
    double lowest_optimality = 0;
    int64_t idleness = 0;
    int64_t small_changes = 0;
    Stage stage = Stage::Running;
  };

  TORCHQN_ANYWHERE StoppingTests(const Tolerances& tolerances, Memory& memory)
      : tolerances_(tolerances), memory_(memory) {}

  TORCHQN_ANYWHERE void begin(const Standing& point) {
    memory_ = {.scale = std::max(std::abs(point.value), point.optimality),
               .lowest_value = point.value,
               .lowest_optimality = point.optimality};
  }

  /// Goes on, whatever had ended the run.
  TORCHQN_ANYWHERE void resume() {
    memory_.stage = Stage::Running;
    memory_.idleness = memory_.small_changes = 0;
  }

  /// Whether the default test of the gradient is met, after a step with this s'y.
  template <class Evidence>
  [[nodiscard]] TORCHQN_ANYWHERE bool is_stationary(const Standing& point, const Evidence& evidence,
                                                    double curvature) const {
    constexpr double kRelativeGradient = 1e-6;
    if (tolerances_.gradient ||
        !(point.optimality <= kGradientTolerance * std::min(1.0, memory_.scale))) {
      return false;
    }
    if (is_vanishing(point.value) || evidence.is_zero_within(kRelativeGradient, 1)) {
      return true;
    }
    const double allowed = kRelativeGradient * std::min(1.0, std::abs(point.value));
    if (!(point.optimality <= allowed && evidence.first_order_gain() <= allowed)) {
      return false;
    }
    // A parameter whose natural size is huge, or one on a plateau, has a small gradient wherever it
    // is. It shows in that its gradient hardly changes while the others converge. An entry's own
    // curvature is at least y_i^2 / s'y, which bounds what moving it alone can gain.
    constexpr double kMostInertia = 100;
    const double inertia = evidence.inertia();
    return inertia <= kMostInertia &&
           inertia * inertia * std::abs(curvature) <= kRelativeGradient * std::abs(point.value);
  }

  TORCHQN_ANYWHERE void record(const Standing& point, const Progress& progress) {
    memory_.small_changes = is_small(point, progress) ? memory_.small_changes + 1 : 0;
    const int64_t stretches = memory_.small_changes / kSmallChangesToExamine;
    const bool is_power_of_two = stretches > 0 && (stretches & (stretches - 1)) == 0;
    if (progress.is_stationary) {
      memory_.stage = Stage::Stationary;
    } else if (tolerances_.change && memory_.small_changes > 0) {
      memory_.stage = Stage::Converged;
    } else if (is_power_of_two && memory_.small_changes % kSmallChangesToExamine == 0) {
      memory_.stage = Stage::Slow;
    }
    record_idleness(point, progress);
  }

  [[nodiscard]] TORCHQN_ANYWHERE bool is_due() const {
    return memory_.stage == Stage::Slow || memory_.stage == Stage::Stuck;
  }

  /// Whether to search along an examination's step.
  [[nodiscard]] TORCHQN_ANYWHERE bool is_worth_a_search(const Standing& point,
                                                        const Findings& findings) const {
    return findings.kind != Finding::Resolved || findings.decrease > visible_decrease(point);
  }

  /// Whether that search, having reached `value`, has shown that the run can go on.
  [[nodiscard]] TORCHQN_ANYWHERE bool is_rescued(const Standing& point, double value) const {
    return value < std::min(point.value, memory_.lowest_value) - visible_decrease(point);
  }

  /// Ends an examination that has not rescued the run. `failure` is that of the search before it.
  template <class Evidence>
  TORCHQN_ANYWHERE void conclude(const Standing& point, const Evidence& evidence,
                                 const Findings& findings, Status failure) {
    if (is_minimum(point, evidence, findings, failure)) {
      memory_.stage = Stage::Converged;
    } else if (memory_.stage == Stage::Slow) {
      memory_.stage = Stage::Running;
    } else if (failure == Status::PrecisionLimit) {
      const Stage unresolved =
          findings.kind == Finding::Kink ? Stage::AtKink : Stage::IllConditioned;
      memory_.stage = findings.kind == Finding::Resolved ? Stage::AtPrecision : unresolved;
    }
  }

  [[nodiscard]] TORCHQN_ANYWHERE std::optional<Outcome> verdict(double optimality) const {
    if (optimality <= tolerances_.gradient.value_or(0)) {
      return Status::GradientTolerance;
    }
    switch (memory_.stage) {
      case Stage::Stationary:
        return Status::GradientTolerance;
      case Stage::Converged:
        return Status::ChangeTolerance;
      case Stage::AtPrecision:
        return Status::PrecisionLimit;
      case Stage::AtKink:
        return Outcome(Status::PrecisionLimit, Cause::Kink);
      case Stage::IllConditioned:
        return Outcome(Status::PrecisionLimit, Cause::Scaling);
      default:
        return std::nullopt;
    }
  }

 private:
  // torch.optim.LBFGS's defaults.
  static constexpr double kGradientTolerance = 1e-7;
  static constexpr double kChangeTolerance = 1e-9;

  // On a badly scaled problem a method creeps for several iterations while it learns the scale, so
  // the default test wants many small changes in a row. If an examination cannot tell why they are
  // small, it waits twice as long for the next.
  static constexpr int64_t kSmallChangesToExamine = 20;

  /// Whether a loss is zero to all intents: a millionth of one whose scale is 1e-12.
  [[nodiscard]] TORCHQN_ANYWHERE bool is_vanishing(double value) const {
    return std::abs(value) <= 1e-18 * std::min(1.0, memory_.scale);
  }

  /// The decrease that is not worth going on for. The small changes of a stretch add up, and an
  /// examination should not undo the test.
  [[nodiscard]] TORCHQN_ANYWHERE double negligible_decrease(const Standing& point) const {
    return tolerances_.change.value_or(100 * kChangeTolerance *
                                       std::min(1.0, std::abs(point.value)));
  }

  [[nodiscard]] TORCHQN_ANYWHERE double visible_decrease(const Standing& point) const {
    return negligible_decrease(point) + point.noise;
  }

  [[nodiscard]] TORCHQN_ANYWHERE bool is_small(const Standing& point,
                                               const Progress& progress) const {
    if (const auto tolerance = tolerances_.change) {
      return progress.loss_change < *tolerance || progress.parameter_change <= *tolerance;
    }
    // A small step is no sign: the parameters that it moves may be small too.
    return progress.possible_change < kChangeTolerance * std::min(1.0, std::abs(point.value));
  }

  // The approximate Wolfe test can follow the gradient's rounding errors for ever. A run is at the
  // limit of precision once it has gone many iterations without a visibly lower loss or a lower
  // gradient; one that moves the parameters by only a few roundings counts as several.
  TORCHQN_ANYWHERE void record_idleness(const Standing& point, const Progress& progress) {
    constexpr int64_t kMostIdleness = 60;
    constexpr int64_t kIdlenessOfTinyStep = 6;
    constexpr double kRoundingsOfTinyStep = 4;
    const bool is_lower = point.value < memory_.lowest_value - point.noise;
    if (is_lower || point.optimality < memory_.lowest_optimality || !progress.is_monotone) {
      memory_.lowest_value = is_lower ? point.value : memory_.lowest_value;
      memory_.lowest_optimality = point.optimality;
      memory_.idleness = 0;
      return;
    }
    const double tiny = kRoundingsOfTinyStep * point.epsilon * point.magnitude;
    memory_.idleness += progress.parameter_change <= tiny ? kIdlenessOfTinyStep : 1;
    if (memory_.idleness >= kMostIdleness &&
        (memory_.stage == Stage::Running || memory_.stage == Stage::Slow)) {
      memory_.stage = Stage::Stuck;
    }
  }

  /// Whether the examined point is as low as the tolerance or the precision can tell.
  template <class Evidence>
  [[nodiscard]] TORCHQN_ANYWHERE bool is_minimum(const Standing& point, const Evidence& evidence,
                                                 const Findings& findings, Status failure) const {
    const bool is_resolved = findings.kind == Finding::Resolved;
    if (tolerances_.change) {
      return (is_resolved ? findings.decrease : findings.gain) < negligible_decrease(point);
    }
    if (is_resolved && findings.decrease <= visible_decrease(point) + findings.rounding) {
      return true;
    }
    // The other evidence takes the gradient's word, which a failed search has put in doubt.
    if (failure != Status::PrecisionLimit) {
      return false;
    }
    constexpr double kRoundings = 16;
    constexpr double kLeastShare = 1e-12;
    // The loss, as a share, that a first-order test may leave where an examination finds nothing.
    constexpr double kFirstOrderShare = 1e-5;
    // The noise of narrow parameters grows with the gradient, and must not excuse it.
    const double size = std::abs(point.value);
    const double allowed =
        (kFirstOrderShare * std::min(1.0, size)) + std::min(point.noise, kFirstOrderShare * size);
    return is_vanishing(point.value) ||
           evidence.is_zero_within(std::fmax(kRoundings * point.epsilon, kLeastShare),
                                   std::numeric_limits<double>::infinity()) ||
           findings.gain <= allowed;
  }

  const Tolerances& tolerances_;
  Memory& memory_;
};

}  // namespace torchqn::detail
