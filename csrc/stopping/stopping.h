#pragma once

#include "objective/objective.h"
#include "stopping/stopping_tests.h"

namespace torchqn::detail {

Standing standing_of(const Objective& objective, const Point& point);

/// Carries the stopping tests from one call of step() to the next. A run goes on for as long as
/// each starts with the loss and gradient that the last one ended with, so dividing it into calls
/// changes nothing.
class Stopping {
 public:
  struct Config {
    Tolerances tolerances;
    int64_t digest;
  };
  using Stage = StoppingTests::Stage;

  void configure(Config config) { config_ = config; }

  void begin(const Objective& objective, const Point& point);
  void record(const Objective& objective, const Point& point, const Progress& progress);
  /// Goes on from a new evaluation of the same point, whatever had ended the run.
  void resume_at(const Point& point);
  void enter(Stage stage);
  /// Ends an examination that has not rescued the run.
  void conclude(const Objective& objective, const Point& point, const Findings& findings,
                Status failure);

  /// For questions. What changes the stage goes through the functions above.
  [[nodiscard]] StoppingTests tests() { return {config_.tolerances, memory_}; }
  [[nodiscard]] std::optional<Outcome> verdict(const Point& point) {
    return tests().verdict(point.optimality);
  }
  [[nodiscard]] Stage stage() const { return memory_.stage; }
  [[nodiscard]] double scale() const { return memory_.scale; }

  void transfer(StateArchive& archive);

 private:
  void follow(const Point& point);

  Config config_{};
  StoppingTests::Memory memory_;
  /// The fingerprint of the last accepted point.
  double value_ = 0;
  double gradient_squares_ = 0;
  /// Of the options under which the stage was entered.
  int64_t stage_digest_ = 0;
};

}  // namespace torchqn::detail
