#pragma once

#include <torchqn/report.h>

#include <algorithm>

#include "objective/loss_noise.h"
#include "step/line_function.h"

namespace torchqn::detail {

/// Judges the trials of one attempt to leave an origin. It sees through the rounding of the loss,
/// and can say why none was any good.
class TrialJudge {
 public:
  struct Origin {
    /// The loss there, and its rounding.
    double value;
    double noise;
    /// max |x_i|
    double magnitude;
    /// Of the parameters.
    double epsilon;
  };

  TrialJudge() = default;
  TORCHQN_ANYWHERE explicit TrialJudge(Origin origin)
      : value_(origin.value),
        noise_(origin.noise),
        epsilon_(origin.epsilon),
        resolution_(std::sqrt(origin.epsilon) * origin.magnitude) {}

  /// Starts on a new direction, along which the origin has this slope.
  TORCHQN_ANYWHERE void start_line(double slope) {
    slope_ = slope;
    best_ = {};
  }
  [[nodiscard]] TORCHQN_ANYWHERE double slope() const { return slope_; }

  /// What a search should make of a trial that moved no parameter by more than `change`.
  TORCHQN_ANYWHERE Sample judge(Sample measured, double change) {
    // Where rounding hides the change of the loss, the slopes still give it by the trapezoid rule.
    // Sufficient decrease of that estimate is the approximate Wolfe test (Hager and Zhang 2005).
    const double estimate = measured.step * (slope_ + measured.slope) / 2;
    const double noise = noise_of_change(measured.value);
    const bool is_hidden =
        std::abs(measured.value) <= noise && std::abs(measured.value - estimate) <= noise;
    check_against_slopes(measured, change, is_hidden);
    if (is_hidden) {
      measured.value = contradicts_gradient() ? std::abs(estimate) : estimate;
    }
    return measured;
  }

  /// Keeps a trial if it is the lowest so far, and has decreased the loss enough and visibly.
  TORCHQN_ANYWHERE bool keep_if_best(const Sample& measured, double c1) {
    const bool is_best = measured.value < std::min(best_.value, -noise_) &&
                         measured.value <= c1 * measured.step * slope_;
    best_ = is_best ? measured : best_;
    return is_best;
  }
  /// Its step is zero if none has been kept.
  [[nodiscard]] TORCHQN_ANYWHERE const Sample& best() const { return best_; }

  /// Whether no further trial could tell anything.
  [[nodiscard]] TORCHQN_ANYWHERE bool is_exhausted() const { return is_exhausted_; }

  [[nodiscard]] TORCHQN_ANYWHERE Status diagnosis() const {
    if (saw_non_finite_ && !saw_finite_move_) {
      return Status::NonFinite;
    }
    return (reached_rounding_ || !has_tried_) && !contradicts_gradient() ? Status::PrecisionLimit
                                                                         : Status::LineSearchFailed;
  }

 private:
  /// A float32 model behind float64 variables shows in the digits of both losses.
  [[nodiscard]] TORCHQN_ANYWHERE double noise_of_change(double change) const {
    const bool is_coarse =
        has_only_float32_digits(value_) && has_only_float32_digits(value_ + change);
    return is_coarse ? std::max(noise_, loss_noise(std::abs(value_), kFloat32Epsilon)) : noise_;
  }

  /// One contradiction may be a trial that has jumped over a hill.
  [[nodiscard]] TORCHQN_ANYWHERE bool contradicts_gradient() const { return contradictions_ >= 2; }

  TORCHQN_ANYWHERE void check_against_slopes(const Sample& sample, double change, bool is_hidden) {
    // Having come back to the origin from farther away, there is nowhere left to try.
    is_exhausted_ = change == 0 && has_moved_;
    has_moved_ = has_moved_ || change > 0;
    has_tried_ = true;
    if (!sample.is_finite()) {
      saw_non_finite_ = true;
      return;
    }
    saw_finite_move_ = saw_finite_move_ || change > 0;

    // Cancellation can make a loss far noisier than its size suggests, so only a change well above
    // its rounding, over a distance well above the parameters', is evidence of anything.
    const double clear_change = noise_ / std::cbrt(epsilon_);
    if (sample.slope >= 0 || sample.value < -clear_change) {
      contradictions_ = 0;
    }
    if (is_hidden || change <= resolution_) {
      reached_rounding_ = true;
      is_exhausted_ = is_exhausted_ || contradicts_gradient();
    } else if (sample.slope < 0 && -sample.step * slope_ > clear_change) {
      // A loss that rounds to the same value is no evidence, unless the slope is the same too.
      const bool is_constant =
          sample.value == 0 && std::abs(sample.slope - slope_) <= -epsilon_ * slope_;
      contradictions_ += sample.value > clear_change || is_constant ? 1 : 0;
    }
  }

  double value_ = 0;
  double noise_ = 0;
  double epsilon_ = 0;
  double resolution_ = 0;
  double slope_ = 0;
  Sample best_;
  /// Trials in a row at which the loss rose or stood still, though the slopes at both ends promised
  /// a fall.
  int contradictions_ = 0;
  bool has_tried_ = false;
  bool has_moved_ = false;
  bool saw_non_finite_ = false;
  bool saw_finite_move_ = false;
  /// A trial was too close to the origin for the loss to tell them apart.
  bool reached_rounding_ = false;
  bool is_exhausted_ = false;
};

}  // namespace torchqn::detail
