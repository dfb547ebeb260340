#pragma once

#include "loop/method.h"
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

  explicit ClosureLoop(const VectorSpace& space) : no_model_(space) {}
  void configure(Config config) {
    config_ = config;
    stopping_.configure(config.stopping);
  }

  Outcome run(Workspace& workspace, Method& method, Reporter& reporter) override;
  void transfer(StateArchive& archive) override { stopping_.transfer(archive); }

 private:
  Outcome start_and_iterate(Workspace& workspace, Method& method, Reporter& reporter);
  /// Returns an outcome if no iteration could be made.
  std::optional<Outcome> iterate(Workspace& workspace, Method& method);
  /// The method's own step, and if that fails, one along the gradient. Returns why neither worked.
  std::optional<Status> take_step(Workspace& workspace, Method& method);
  void accept(Workspace& workspace, Method& method, Point& origin, const Attempt& attempt);

  Config config_{};
  Stopping stopping_;
  Identity no_model_;
};

}  // namespace torchqn::detail
