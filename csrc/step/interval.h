// The interval of uncertainty of Moré and Thuente (1994), and the choice of the next trial in it.
#pragma once

#include <algorithm>
#include <limits>
#include <optional>
#include <utility>

#include "step/line_function.h"

namespace torchqn::detail {

// The paper's constants: how far a step must grow while no minimum is bracketed, and how much of
// the bracket must be gone after two trials.
constexpr double kLeastGrowth = 1.1;
constexpr double kShrinkage = 0.66;

/// The local minimum of the cubic that matches two samples, if it has one.
TORCHQN_ANYWHERE inline std::optional<double> cubic_minimum(const Sample& from, const Sample& to) {
  const double width = to.step - from.step;
  const double theta = (3 * (from.value - to.value) / width) + from.slope + to.slope;
  // Scaled, because the squares of large slopes overflow.
  const double scale = std::max({std::abs(theta), std::abs(from.slope), std::abs(to.slope)});
  const double discriminant =
      ((theta / scale) * (theta / scale)) - ((from.slope / scale) * (to.slope / scale));
  if (!(discriminant > 0)) {
    return std::nullopt;
  }
  const double root = std::copysign(scale * std::sqrt(discriminant), width);
  return from.step + (width * (root - from.slope + theta) / ((2 * root) - from.slope + to.slope));
}

/// The minimum of the parabola with both values and the slope of `from`.
TORCHQN_ANYWHERE inline double quadratic_minimum(const Sample& from, const Sample& to) {
  const double width = to.step - from.step;
  return from.step + (width * from.slope / (2 * (from.slope + ((from.value - to.value) / width))));
}

/// Where the line through the two slopes is zero.
TORCHQN_ANYWHERE inline double secant_minimum(const Sample& from, const Sample& to) {
  return from.step + ((to.step - from.step) * from.slope / (from.slope - to.slope));
}

TORCHQN_ANYWHERE inline double nearer(double target, double a, double b) {
  return std::abs(a - target) < std::abs(b - target) ? a : b;
}

TORCHQN_ANYWHERE inline double farther(double target, double a, double b) {
  return std::abs(a - target) > std::abs(b - target) ? a : b;
}

/// The sample of phi(t) - slope * t.
TORCHQN_ANYWHERE inline Sample tilted(const Sample& sample, double slope) {
  return {.step = sample.step,
          .value = sample.value - (slope * sample.step),
          .slope = sample.slope - slope};
}

/// The interval that the search narrows. The function falls from `best_` towards `other_`.
class Interval {
 public:
  Interval() = default;
  TORCHQN_ANYWHERE explicit Interval(const Search& search)
      : best_{.slope = search.slope}, other_(best_), most_growth_(search.most_growth) {}

  [[nodiscard]] TORCHQN_ANYWHERE const Sample& best() const { return best_; }

  /// Takes in a trial, judged on phi(t) - tilt * t, and returns the next step.
  TORCHQN_ANYWHERE double update(const Sample& trial, double tilt) {
    if (!trial.is_finite()) {
      other_ = trial;
      is_bracketed_ = true;
      return best_.step + (kRetreat * (trial.step - best_.step));
    }
    const Sample best = tilted(best_, tilt);
    const Sample last = tilted(trial, tilt);
    double next = choose(best, last, tilted(other_, tilt));
    if (last.value > best.value) {
      other_ = trial;
      is_bracketed_ = true;
    } else {
      if (std::signbit(last.slope) != std::signbit(best.slope)) {
        other_ = best_;
        is_bracketed_ = true;
      }
      best_ = trial;
    }
    if (is_bracketed_) {
      const double width = std::abs(other_.step - best_.step);
      if (width >= kShrinkage * earlier_width_ || !contains(next)) {
        next = (best_.step + other_.step) / 2;
      }
      earlier_width_ = std::exchange(width_, width);
    }
    return next;
  }

  /// False once the ends of the bracket have met, to rounding.
  [[nodiscard]] TORCHQN_ANYWHERE bool contains(double step) const {
    return is_bracketed_ ? std::min(best_.step, other_.step) < step &&
                               step < std::max(best_.step, other_.step)
                         : step > best_.step;
  }

 private:
  /// The four cases of the paper's section 4.
  [[nodiscard]] TORCHQN_ANYWHERE double choose(const Sample& best, const Sample& last,
                                               const Sample& other) const {
    const std::optional<double> cubic = cubic_minimum(best, last);
    if (last.value > best.value) {
      const double quadratic = quadratic_minimum(best, last);
      const double step = cubic.value_or(quadratic);
      const double chosen =
          nearer(best.step, step, quadratic) == step ? step : (step + quadratic) / 2;
      return kept_off(best.step, chosen, last.step);
    }
    const double secant = secant_minimum(last, best);
    if (std::signbit(last.slope) != std::signbit(best.slope)) {
      return farther(last.step, cubic.value_or(secant), secant);
    }
    const double advance = last.step - best.step;
    const double limit = is_bracketed_ ? other.step : last.step + (most_growth_ * advance);
    if (std::abs(last.slope) >= std::abs(best.slope)) {
      return is_bracketed_ ? cubic_minimum(last, other).value_or((last.step + limit) / 2) : limit;
    }
    const double ahead = cubic && (*cubic - last.step) * advance > 0 ? *cubic : limit;
    if (is_bracketed_) {
      return nearer(last.step, nearer(last.step, ahead, secant),
                    last.step + (kShrinkage * (limit - last.step)));
    }
    const double least = best.step == 0 ? last.step : last.step + (kLeastGrowth * advance);
    return std::clamp(farther(last.step, ahead, secant), least, limit);
  }

  /// Not in the paper: after a trial whose value is enormous, interpolation would put the next one
  /// so close to the best that the two could not be told apart.
  TORCHQN_ANYWHERE static double kept_off(double best, double step, double last) {
    constexpr double kClosest = 1e-6;
    return farther(best, step, best + (kClosest * (last - best)));
  }

  Sample best_;
  Sample other_;
  double most_growth_ = 0;
  bool is_bracketed_ = false;
  double width_ = std::numeric_limits<double>::infinity();
  double earlier_width_ = std::numeric_limits<double>::infinity();
};

}  // namespace torchqn::detail
