#pragma once

#include "step/step_rule.h"

namespace torchqn::detail {

/// Goes to the model's minimum within a radius, which follows how well the model predicts the loss.
/// An attempt shrinks the radius until a step is accepted.
class TrustRegion final : public StepRule {
 public:
  struct Config {
    /// A factor on the radius.
    double lr;
    double first_radius;
    double eta;
    int64_t max_trials;
  };

  explicit TrustRegion(const VectorSpace& /*space*/) {}
  void configure(Config config) { config_ = config; }

  Attempt attempt(Workspace& workspace, Model& model, const Start& start) override;

  [[nodiscard]] bool has_memory() const override { return radius_ > 0; }
  void transfer(StateArchive& archive) override { archive.magnitude("radius", radius_); }

 private:
  Config config_{};
  /// 0 before the first step.
  double radius_ = 0;
};

}  // namespace torchqn::detail
