#include "step/trials.h"

#include <algorithm>

namespace torchqn::detail {

void Trials::aim(double slope) {
  slope_ = slope;
  best_ = {};
  last_is_best_ = false;
}

void Trials::keep_best_in(Tensor& buffer, double c1) {
  best_gradient_ = &buffer;
  c1_ = c1;
}

bool Trials::can_continue() const {
  return left_ > 0 && !is_exhausted_ && workspace_.objective.evaluations_left() > 0;
}

Sample Trials::evaluate(double step) {
  Point& trial = workspace_.trial;
  if (std::exchange(last_is_best_, false)) {
    std::swap(*best_gradient_, trial.gradient);
  }
  --left_;
  workspace_.objective.evaluate_along(trial, origin_, workspace_.direction, step);
  last_ = {.step = step,
           .value = trial.is_finite() ? trial.value - origin_.value : std::nan(""),
           .slope = trial.summary.dot()};

  // Where rounding hides the change of the loss, the slopes still give it by the trapezoid rule.
  // Sufficient decrease of that estimate is the approximate Wolfe test (Hager and Zhang 2005).
  const double estimate = step * (slope_ + last_.slope) / 2;
  const bool is_hidden =
      std::abs(last_.value) <= noise_ && std::abs(last_.value - estimate) <= noise_;
  weigh_evidence(last_, is_hidden);
  if (is_hidden) {
    last_.value = contradicts_gradient() ? std::abs(estimate) : estimate;
  } else if (best_gradient_ != nullptr && last_.value < std::min(best_.value, -noise_) &&
             last_.value <= c1_ * step * slope_) {
    best_ = last_;
    best_point_ = trial;
    best_point_.x = best_point_.gradient = Tensor();
    last_is_best_ = true;
  }
  return last_;
}

void Trials::weigh_evidence(const Sample& sample, bool is_hidden) {
  const double change = workspace_.trial.change;
  // Having come back to the origin from farther away, there is nowhere left to try.
  is_exhausted_ = change == 0 && largest_change_ > 0;
  largest_change_ = std::max(largest_change_, change);
  has_tried_ = true;
  if (!sample.is_finite()) {
    saw_non_finite_ = true;
    return;
  }
  saw_finite_move_ = saw_finite_move_ || change > 0;

  // Cancellation can make a loss far noisier than its size suggests, so only a change well above
  // its rounding, over a distance well above the parameters', is evidence of anything.
  const double epsilon = workspace_.objective.layout().epsilon();
  const double resolution = std::sqrt(epsilon) * origin_.magnitude;
  const double clear_change = noise_ / std::cbrt(epsilon);
  if (sample.slope >= 0 || sample.value < -clear_change) {
    contradictions_ = 0;
  }
  if (is_hidden || change <= resolution) {
    reached_rounding_ = true;
    is_exhausted_ = is_exhausted_ || contradicts_gradient();
  } else if (sample.slope < 0 && -sample.step * slope_ > clear_change) {
    // A loss that rounds to the same value is no evidence, unless the slope has not changed either.
    const bool is_constant =
        sample.value == 0 && std::abs(sample.slope - slope_) <= -epsilon * slope_;
    contradictions_ += sample.value > clear_change || is_constant ? 1 : 0;
  }
}

bool Trials::return_to_best() {
  if (best_.step == 0) {
    return false;
  }
  if (!last_is_best_) {
    Point& trial = workspace_.trial;
    best_point_.x = trial.x;
    best_point_.gradient = std::exchange(*best_gradient_, trial.gradient);
    trial = std::move(best_point_);
    workspace_.objective.move(trial, origin_, workspace_.direction, best_.step);
    last_ = best_;
  }
  return true;
}

Status Trials::diagnosis() const {
  if (workspace_.objective.evaluations_left() <= 0) {
    return Status::MaxEval;
  }
  if (saw_non_finite_ && !saw_finite_move_) {
    return Status::NonFinite;
  }
  return (reached_rounding_ || !has_tried_) && !contradicts_gradient() ? Status::PrecisionLimit
                                                                       : Status::LineSearchFailed;
}

}  // namespace torchqn::detail
