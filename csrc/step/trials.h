#pragma once

#include "objective/workspace.h"
#include "step/trial_judge.h"

namespace torchqn::detail {

/// The trial points of one attempt to leave an origin. It evaluates them along the workspace's
/// direction, and has them judged.
class Trials final : public LineFunction {
 public:
  Trials(Workspace& workspace, const Point& origin, int64_t most)
      : workspace_(workspace),
        origin_(origin),
        left_(most),
        judge_({.value = origin.value,
                .noise = workspace.objective.noise(origin),
                .magnitude = origin.magnitude,
                .epsilon = origin.precision.epsilon()}) {}

  /// Starts on a new direction, along which the origin has this slope.
  void start_line(double slope);

  Sample evaluate(double step) override;
  [[nodiscard]] bool can_continue() const override;

  [[nodiscard]] const Sample& last() const { return last_; }
  [[nodiscard]] bool has_moved() const { return last_.is_finite() && workspace_.trial.change > 0; }

  /// Has the gradient of the lowest trial so far kept in `buffer`, for `return_to_best`.
  void keep_best_in(Tensor& buffer, double c1);
  /// Makes the lowest trial the last one, if any decreased the loss enough and visibly.
  bool return_to_best();

  [[nodiscard]] Status diagnosis() const;

 private:
  Workspace& workspace_;
  const Point& origin_;
  int64_t left_;
  TrialJudge judge_;
  Sample last_;

  Tensor* best_gradient_ = nullptr;
  double c1_ = 0;
  /// The scalars of the best trial.
  Point best_point_;
  bool last_is_best_ = false;
};

}  // namespace torchqn::detail
