#pragma once

#include "model/gauss_newton/gauss_newton.h"
#include "step/damped/damping.h"
#include "step/damped/decay_tuner.h"
#include "step/step_rule.h"

namespace torchqn::detail {

/// The step of Levenberg (1944) and Marquardt (1963): the minimum of the Gauss-Newton model under a
/// damping that follows how well the model predicts the loss. An attempt raises the damping until a
/// step is accepted.
class DampedStep final : public StepRule {
 public:
  struct Config {
    /// The method's model, which is the only one that this step can work with.
    GaussNewton* model;
    /// A factor on the step.
    double lr;
    Damping::Options damping;
    int64_t corrections;
    int64_t max_trials;
    bool tunes_decay;
  };

  explicit DampedStep(const VectorSpace& /*space*/) {}
  void configure(Config config) { config_ = std::move(config); }

  Attempt attempt(Workspace& workspace, Model& model, const Start& start) override;

  Retuning retune(Workspace& workspace) override { return tuner_.retune(workspace); }
  Outcome end_step(Report& report, Outcome outcome) const override;
  [[nodiscard]] const DecayTuner& tuner() const { return tuner_; }

  /// A large damping is a step along the gradient already.
  [[nodiscard]] bool can_retry() const override { return false; }
  /// The damping and the scales have proved to be those of another region.
  void after_rescue() override;
  void transfer(StateArchive& archive) override;

 private:
  Attempt find_step(Workspace& workspace, const Start& start, const LinearizedLoss& loss,
                    Damping& damping, SolverTable& solvers);
  void look_at_freedom(const LinearizedLoss& loss, const BoundedSystem& system);
  /// Whether the model has all but stopped responding to some value at the workspace's trial point.
  [[nodiscard]] bool saturates(Workspace& workspace, std::vector<double> squares_before) const;

  Config config_{};
  Damping::State damping_;
  SolverTable solvers_;
  DecayTuner tuner_;
  /// These serve only the message, and are not saved.
  int64_t steps_ = 0;
  bool has_much_freedom_ = false;
};

}  // namespace torchqn::detail
