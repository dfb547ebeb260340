#pragma once

#include <optional>

#include "loop/report.h"
#include "objective/objective.h"

namespace torchqn::detail {

/// The tests that end a run. A run goes on over calls of step() for as long as each starts with the
/// loss and gradient that the last one ended with, so dividing it into calls changes nothing.
///
/// A tolerance of the user's ends a run as it does in torch. Otherwise a lack of progress only
/// makes it due for an examination, and the loop says what that found.
class Stopping {
 public:
  struct Config {
    /// Empty for the defaults, which follow the scale of the loss.
    std::optional<double> tolerance_grad;
    std::optional<double> tolerance_change;
    int64_t digest;
  };

  /// How far an iteration went.
  struct Progress {
    double loss_change;
    /// The same, or more if the step stopped well short of the minimum along its line.
    double possible_change;
    double parameter_change;
    bool is_monotone;
    /// Whether the default test of the gradient is met.
    bool is_stationary = false;
  };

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

  void configure(Config config) { config_ = config; }

  void begin(const Point& point);
  void record(const Objective& objective, const Point& point, Progress progress);
  /// Goes on from a new evaluation of the same point, whatever had ended the run.
  void resume_at(const Point& point);
  void enter(Stage stage);

  [[nodiscard]] Stage stage() const { return static_cast<Stage>(stage_); }
  [[nodiscard]] bool is_due() const { return stage() == Stage::Slow || stage() == Stage::Stuck; }
  [[nodiscard]] std::optional<Outcome> verdict(const Point& point) const;

  /// Whether the default test of the gradient could be met here. It takes more than this.
  [[nodiscard]] bool has_small_gradient(const Point& point) const;
  /// Whether a loss is zero to all intents, at any scale that we support.
  [[nodiscard]] bool is_vanishing(double value) const;
  /// The decrease that is not worth going on for.
  [[nodiscard]] double negligible_decrease(const Point& point) const;
  [[nodiscard]] bool has_default_change_test() const { return !config_.tolerance_change; }
  [[nodiscard]] double lowest_value() const { return lowest_value_; }
  [[nodiscard]] double scale() const { return scale_; }

  void transfer(StateArchive& archive);

 private:
  [[nodiscard]] bool is_small(const Point& point, Progress progress) const;
  void follow(const Point& point);

  Config config_{};
  /// The fingerprint of the last accepted point.
  double value_ = 0;
  double gradient_squares_ = 0;
  /// The larger of the loss and its gradient where the run began. Below 1 it makes the default
  /// tests stricter, and it never makes one looser.
  double scale_ = 0;
  /// The best that the run has reached, and how long ago.
  double lowest_value_ = 0;
  double lowest_optimality_ = 0;
  int64_t idleness_ = 0;
  int64_t small_changes_ = 0;
  int64_t stage_ = 0;
  /// Of the options under which the stage was entered.
  int64_t stage_digest_ = 0;
};

}  // namespace torchqn::detail
