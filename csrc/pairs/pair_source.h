#pragma once

#include "step/step_rule.h"

namespace torchqn::detail {

/// Where a model's curvature comes from. This base class supplies none.
class PairSource : public Part {
 public:
  struct Config {};

  explicit PairSource(const VectorSpace& /*space*/) {}
  void configure(Config /*config*/) {}

  /// Whether `after_step` uses the Hessian at the origin times the direction.
  [[nodiscard]] virtual bool needs_direction_product() const { return false; }
  /// Whether it takes Hessian products at every origin.
  [[nodiscard]] virtual bool needs_products() const { return needs_direction_product(); }

  /// Before a step from `origin`. It may evaluate the objective.
  virtual void before_step(Workspace& /*workspace*/, Model& /*model*/, const Point& /*origin*/) {}

  /// After a step from `origin` to the workspace's current point. It may use up the vectors of
  /// `origin`, and must not evaluate.
  virtual void after_step(Workspace& /*workspace*/, Model& /*model*/, Point& /*origin*/,
                          const Attempt& /*attempt*/) {}

  /// After a trust region has rejected the workspace's trial point, whose vectors it may use up.
  virtual void after_rejection(Workspace& /*workspace*/, Model& /*model*/,
                               const Point& /*origin*/) {}

 protected:
  static void offer(Workspace& workspace, Model& model, Pair pair) {
    workspace.report.skipped_pairs += model.update(workspace, pair) ? 0 : 1;
  }
};

}  // namespace torchqn::detail
