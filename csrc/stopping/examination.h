#pragma once

#include "model/model.h"
#include "stopping/verdict.h"

namespace torchqn::detail {

/// Runs the NewtonProbe at an optimizer's current point, and at a kink mixes the gradients around
/// it. As a model, it offers Newton's step. It evaluates into the workspace's trial point.
class Examination final : public Model {
 public:
  /// It holds the parameters that are coarser than the point's epsilon, and stops early rather than
  /// pass `most_evaluations`.
  Examination(Workspace& workspace, const PointStats& point, bool may_vanish,
              int64_t most_evaluations);
  /// For a step that is known already.
  explicit Examination(Tensor step) : step_(std::move(step)) {}

  [[nodiscard]] const Findings& findings() const { return findings_; }

  [[nodiscard]] bool is_empty() const override { return false; }
  Direction direction(Workspace& workspace, const Point& origin) override;

 private:
  Findings findings_;
  Tensor step_;
};

/// The NewtonProbe alone, as if the arithmetic were float32, within the evaluations that are left.
Findings probe_coarsely(Workspace& workspace, const PointStats& point);

}  // namespace torchqn::detail
