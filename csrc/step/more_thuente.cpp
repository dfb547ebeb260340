#include "step/more_thuente.h"

#include <algorithm>
#include <limits>
#include <optional>
#include <utility>

namespace torchqn::detail {
namespace {

// The paper's constants: how far a step must grow while no minimum is bracketed, and how much of
// the bracket must be gone after two trials.
constexpr double kLeastGrowth = 1.1;
constexpr double kShrinkage = 0.66;

/// The local minimum of the cubic that matches two samples, if it has one.
std::optional<double> cubic_minimum(const Sample& from, const Sample& to) {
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
double quadratic_minimum(const Sample& from, const Sample& to) {
  const double width = to.step - from.step;
  return from.step + (width * from.slope / (2 * (from.slope + ((from.value - to.value) / width))));
}

/// Where the line through the two slopes is zero.
double secant_minimum(const Sample& from, const Sample& to) {
  return from.step + ((to.step - from.step) * from.slope / (from.slope - to.slope));
}

double nearer(double target, double a, double b) {
  return std::abs(a - target) < std::abs(b - target) ? a : b;
}

double farther(double target, double a, double b) {
  return std::abs(a - target) > std::abs(b - target) ? a : b;
}

/// The sample of phi(t) - slope * t.
Sample tilted(const Sample& sample, double slope) {
  return {.step = sample.step,
          .value = sample.value - (slope * sample.step),
          .slope = sample.slope - slope};
}

/// The interval that the search narrows. The function falls from `best_` towards `other_`.
class Interval {
 public:
  explicit Interval(const Search& search)
      : best_{.slope = search.slope}, other_(best_), most_growth_(search.most_growth) {}

  [[nodiscard]] const Sample& best() const { return best_; }

  /// Takes in a trial, judged on phi(t) - tilt * t, and returns the next step.
  double update(const Sample& trial, double tilt) {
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
  [[nodiscard]] bool contains(double step) const {
    return is_bracketed_ ? std::min(best_.step, other_.step) < step &&
                               step < std::max(best_.step, other_.step)
                         : step > best_.step;
  }

 private:
  /// The four cases of the paper's section 4.
  [[nodiscard]] double choose(const Sample& best, const Sample& last, const Sample& other) const {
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
  static double kept_off(double best, double step, double last) {
    constexpr double kClosest = 1e-6;
    return farther(best, step, best + (kClosest * (last - best)));
  }

  Sample best_;
  Sample other_;
  double most_growth_;
  bool is_bracketed_ = false;
  double width_ = std::numeric_limits<double>::infinity();
  double earlier_width_ = std::numeric_limits<double>::infinity();
};

}  // namespace

bool more_thuente(LineFunction& line, const Search& search, CurvatureCondition curvature) {
  const double least_fall = search.c1 * search.slope;
  const double flat = -curvature.c2 * search.slope;
  Interval interval(search);
  // Until a trial has fallen enough and is rising, those that have not fallen enough are judged on
  // their distance from the Armijo line, which steers the search below that line.
  bool is_first_stage = true;
  double step = std::min(search.first_step, search.longest_step);
  while (line.can_continue() && interval.contains(step)) {
    const Sample trial = line.evaluate(step);
    const bool has_fallen = search.decreases_enough(trial);
    const bool is_flat = trial.slope >= -flat && (!curvature.is_strong || trial.slope <= flat);
    if (has_fallen && (is_flat || (step == search.longest_step && trial.slope < 0))) {
      return true;
    }
    is_first_stage = is_first_stage && !(has_fallen && trial.slope >= 0);
    const bool is_tilted = is_first_stage && !has_fallen && trial.value <= interval.best().value;
    step = std::min(interval.update(trial, is_tilted ? least_fall : 0), search.longest_step);
  }
  return false;
}

}  // namespace torchqn::detail
