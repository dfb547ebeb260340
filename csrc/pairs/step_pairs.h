#pragma once

#include "pairs/pair_source.h"

namespace torchqn::detail {

/// s is the step. y is the change of the gradient over it, or the Hessian at its start times s,
/// which a change of minibatch cannot disturb (Zhou, Gao and Goldfarb 2017).
class StepPairs final : public PairSource {
 public:
  struct Config {
    bool from_hessian = false;
  };

  using PairSource::PairSource;
  void configure(Config config) { config_ = config; }

  [[nodiscard]] bool needs_direction_product() const override { return config_.from_hessian; }

  void after_step(Workspace& workspace, Model& model, Point& origin,
                  const Attempt& attempt) override {
    if (config_.from_hessian) {
      workspace.space.combine(origin.x, workspace.direction, {}, {attempt.step});
      workspace.space.combine(origin.gradient, workspace.direction_product, {}, {attempt.step});
    }
    // Along d = -Hg, Bs is -step * g.
    const double curvature = -attempt.step * attempt.step * attempt.slope;
    offer(workspace, model,
          {.s = origin.x,
           .y = origin.gradient,
           .next = workspace.current,
           .is_unsubtracted = !config_.from_hessian,
           .model_curvature = attempt.follows_model ? std::optional(curvature) : std::nullopt,
           .model_step = attempt.follows_model ? std::optional(attempt.step) : std::nullopt,
           .start_squares = origin.summary.squares(),
           .start_id = origin.id});
  }

  void after_rejection(Workspace& workspace, Model& model, const Point& origin) override {
    Point& trial = workspace.trial;
    workspace.space.combine(trial.x, trial.x, origin.x, {1.0, -1.0});
    workspace.space.combine(trial.gradient, trial.gradient, origin.gradient, {1.0, -1.0});
    offer(workspace, model, {.s = trial.x, .y = trial.gradient, .next = origin});
  }

 private:
  Config config_;
};

}  // namespace torchqn::detail
