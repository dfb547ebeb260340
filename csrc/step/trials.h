#pragma once

#include <torchqn/report.h>

#include <limits>

#include "objective/workspace.h"
#include "step/line_function.h"

namespace torchqn::detail {

/// The trial points of one attempt to leave an origin. It evaluates them along the workspace's
/// direction, sees through the rounding of the loss, and can say why none was any good.
class Trials final : public LineFunction {
 public:
  Trials(Workspace& workspace, const Point& origin, int64_t most)
      : workspace_(workspace),
        origin_(origin),
        left_(most),
        noise_(workspace.objective.noise(origin)) {}

  /// Starts on a new direction, along which the origin has this slope.
  void aim(double slope);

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
  /// One contradiction may be a trial that has jumped over a hill.
  [[nodiscard]] bool contradicts_gradient() const { return contradictions_ >= 2; }
  void weigh_evidence(const Sample& sample, bool is_hidden);

  Workspace& workspace_;
  const Point& origin_;
  int64_t left_;
  double noise_;
  double slope_ = 0;
  Sample last_;

  Tensor* best_gradient_ = nullptr;
  double c1_ = 0;
  Sample best_;
  /// The scalars of the best trial.
  Point best_point_;
  bool last_is_best_ = false;

  bool has_tried_ = false;
  bool saw_non_finite_ = false;
  bool saw_finite_move_ = false;
  /// Trials in a row at which the loss rose or stood still, though the slopes at both ends promised
  /// a fall.
  int contradictions_ = 0;
  /// A trial was too close to the origin for the loss to tell them apart.
  bool reached_rounding_ = false;
  bool is_exhausted_ = false;
  double largest_change_ = 0;
};

}  // namespace torchqn::detail
