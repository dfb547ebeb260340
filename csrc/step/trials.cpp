#include "step/trials.h"

#include <utility>

namespace torchqn::detail {

void Trials::start_line(double slope) {
  judge_.start_line(slope);
  last_is_best_ = false;
}

void Trials::keep_best_in(Tensor& buffer, double c1) {
  best_gradient_ = &buffer;
  c1_ = c1;
}

bool Trials::can_continue() const {
  return left_ > 0 && !judge_.is_exhausted() && workspace_.objective.evaluations_left() > 0;
}

Sample Trials::evaluate(double step) {
  Point& trial = workspace_.trial;
  if (std::exchange(last_is_best_, false)) {
    std::swap(*best_gradient_, trial.gradient);
  }
  --left_;
  workspace_.objective.evaluate_along(trial, origin_, workspace_.direction, step);
  const Sample measured = {.step = step,
                           .value = trial.is_finite() ? trial.value - origin_.value : std::nan(""),
                           .slope = trial.summary.dot()};
  last_ = judge_.judge(measured, trial.change);
  if (best_gradient_ != nullptr && judge_.keep_if_best(measured, c1_)) {
    best_point_ = trial;
    best_point_.x = best_point_.gradient = Tensor();
    last_is_best_ = true;
  }
  return last_;
}

bool Trials::return_to_best() {
  const Sample& best = judge_.best();
  if (best.step == 0) {
    return false;
  }
  if (!last_is_best_) {
    Point& trial = workspace_.trial;
    best_point_.x = trial.x;
    best_point_.gradient = std::exchange(*best_gradient_, trial.gradient);
    trial = std::move(best_point_);
    workspace_.objective.move(trial, origin_, workspace_.direction, best.step);
    last_ = best;
  }
  return true;
}

Status Trials::diagnosis() const {
  return workspace_.objective.evaluations_left() <= 0 ? Status::MaxEval : judge_.diagnosis();
}

}  // namespace torchqn::detail
