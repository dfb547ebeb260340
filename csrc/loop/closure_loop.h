#pragma once

#include "loop/method.h"
#include "step/line_step.h"
#include "stopping/stopping.h"

namespace torchqn::detail {

/// The loop of every optimizer that evaluates a closure: pairs, model and step, until a test says
/// to stop.
class ClosureLoop final : public Loop {
 public:
  struct Config {
    int64_t max_iter;
    double max_step;
    Stopping::Config stopping;
  };

  explicit ClosureLoop(const VectorSpace& space) : no_model_(space), rescue_(space) {}
  void configure(Config config);

  Outcome run(Workspace& workspace, Method& method, Reporter& reporter) override;
  void transfer(StateArchive& archive) override;

 private:
  Outcome start_and_iterate(Workspace& workspace, Method& method, Reporter& reporter);
  /// These two return an outcome if no iteration could be made.
  std::optional<Outcome> iterate(Workspace& workspace, Method& method);
  std::optional<Outcome> examine(Workspace& workspace, Method& method, Status failure);
  bool draw_again(Workspace& workspace);
  void accept(Workspace& workspace, Method& method, Point& origin, const Attempt& attempt);

  Config config_{};
  Stopping stopping_;
  Identity no_model_;
  /// Searches along the step that an examination has found.
  LineStep rescue_;
  bool was_starved_ = false;
  int64_t draws_in_a_row_ = 0;
};

}  // namespace torchqn::detail
