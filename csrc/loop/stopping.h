#pragma once

#include <torchqn/report.h>

#include <optional>

#include "objective/objective.h"

namespace torchqn::detail {

/// The tests that end a run. A run goes on over calls of step() for as long as each starts with the
/// loss and gradient that the last one ended with, so dividing it into calls changes nothing.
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
  };

  void configure(Config config) { config_ = config; }

  void begin(const Point& point);
  void record(const Objective& objective, const Point& point, Progress progress);
  /// Goes on from a new evaluation of the same point, whatever had ended the run.
  void resume_at(const Point& point);
  /// The status of a run that cannot leave its point, though its model promised this decrease.
  Status give_up(Status failure, double promised_decrease);

  [[nodiscard]] std::optional<Status> verdict(const Point& point) const;

  /// Whether the run has ended for lack of progress, by a test that the user did not set.
  [[nodiscard]] bool has_stalled() const;
  [[nodiscard]] double scale() const { return scale_; }

  void transfer(StateArchive& archive);

 private:
  enum Ending : std::uint8_t { kNone, kConverged, kAtPrecision };

  [[nodiscard]] bool is_small(const Point& point, Progress progress) const;
  void follow(const Point& point);
  void end(Ending ending);

  Config config_{};
  /// The fingerprint of the last accepted point.
  double value_ = 0;
  double gradient_squares_ = 0;
  /// The larger of the loss and its gradient where the run began.
  double scale_ = 0;
  /// The best that the run has reached, and how long ago.
  double lowest_value_ = 0;
  double lowest_optimality_ = 0;
  int64_t idleness_ = 0;
  int64_t small_changes_ = 0;
  /// How the run ended, and under which options.
  int64_t ending_ = kNone;
  int64_t ending_digest_ = 0;
};

}  // namespace torchqn::detail
