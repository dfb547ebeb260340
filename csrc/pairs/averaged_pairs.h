#pragma once

#include "pairs/averages.h"
#include "pairs/pair_source.h"

namespace torchqn::detail {

/// The pairs of mL-BFGS: the changes of the moving averages over an iteration.
class AveragedPairs final : public PairSource {
 public:
  struct Config {
    double beta;
  };

  using PairSource::PairSource;
  void configure(Config config) { config_ = config; }

  void after_step(Workspace& workspace, Model& model, Point& origin,
                  const Attempt& /*attempt*/) override {
    const VectorSpace& space = workspace.space;
    const Point& next = workspace.current;
    // Without averaging this is plain L-BFGS, whose pairs must not mix two calls' closures.
    if (!averages_.has_started() || config_.beta == 0) {
      averages_.start_at(space, origin.x, origin.gradient);
    }
    // The averages change by 1 - beta times these differences. A common factor of s and y has no
    // effect on the update, so it is left out.
    space.combine(origin.x, next.x, averages_.x, {1.0, -1.0});
    space.combine(origin.gradient, next.gradient, averages_.gradient, {1.0, -1.0});
    averages_.add(space, next, config_.beta);
    offer(workspace, model, {.s = origin.x, .y = origin.gradient, .next = next});
  }

  void reset() override { averages_ = {}; }
  void transfer(StateArchive& archive) override { averages_.transfer(archive, "average"); }

 private:
  Config config_{};
  Averages averages_;
};

}  // namespace torchqn::detail
