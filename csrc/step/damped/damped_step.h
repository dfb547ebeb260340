#pragma once

#include "model/gauss_newton/gauss_newton.h"
#include "step/damped/column_scales.h"
#include "step/damped/damping.h"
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
    /// As a share of the trace of the scaled matrix.
    std::optional<double> initial_damping;
    int64_t corrections;
    std::optional<bool> scaling;
    int64_t max_trials;
  };

  explicit DampedStep(const VectorSpace& space) : space_(space) {}
  void configure(Config config) { config_ = config; }

  Attempt attempt(Workspace& workspace, Model& model, const Start& start) override;

  /// A large damping is a step along the gradient already.
  [[nodiscard]] bool can_retry() const override { return false; }
  /// The damping and the scales have proved to be those of another region.
  void after_rescue() override;
  void transfer(StateArchive& archive) override;

 private:
  Attempt find_step(Workspace& workspace, const Start& start);
  /// Those of each column of J, and then those of the residuals.
  std::vector<double> squares_at(Workspace& workspace, const Point& point) const;
  /// The diagonal that the damping multiplies, or undefined for the identity. It also gives
  /// `damping` its first value.
  Tensor update_scales(const LinearizedLoss& loss, Damping& damping);
  void set_first(Damping& damping, const LinearizedLoss& loss, const Tensor& scales,
                 const Tensor& trace) const;
  [[nodiscard]] bool is_scaled(const LinearizedLoss& loss) const;
  [[nodiscard]] bool is_small_fit(const LinearizedLoss& loss) const;

  const VectorSpace& space_;
  Config config_{};
  Damping damping_;
  ColumnScales scales_;
  SolverTable solvers_;
  /// Of the usual radius, within the first attempt.
  double first_share_ = 1;
};

}  // namespace torchqn::detail
