// The line searches see only a function of one scalar, and include no torch header.
#pragma once

#include <cmath>
#include <cstdint>

#include "ops/anywhere.h"

namespace torchqn::detail {

/// phi(step) - phi(0) and phi'(step), where phi is the objective along a line.
struct Sample {
  double step = 0;
  double value = 0;
  double slope = 0;

  [[nodiscard]] TORCHQN_ANYWHERE bool is_finite() const {
    return std::isfinite(value) && std::isfinite(slope);
  }
};

class LineFunction {
 public:
  LineFunction() = default;
  LineFunction(const LineFunction&) = delete;
  LineFunction& operator=(const LineFunction&) = delete;
  virtual ~LineFunction() = default;

  virtual Sample evaluate(double step) = 0;
  /// Whether another trial is allowed and could tell anything.
  [[nodiscard]] virtual bool can_continue() const = 0;
};

/// Moré and Thuente's.
constexpr double kUsualGrowth = 4;
/// After a first trial that was short on purpose. It is torch's, which keeps to the same domains.
constexpr double kGrowthAfterInitialTrial = 9;

struct Search {
  /// phi'(0), which is negative.
  double slope;
  double first_step;
  double longest_step;
  double c1;
  /// Until a minimum is bracketed, each trial advances at most this many times as far as the last.
  double most_growth = kUsualGrowth;

  [[nodiscard]] TORCHQN_ANYWHERE bool decreases_enough(const Sample& sample) const {
    return sample.is_finite() && sample.value <= c1 * sample.step * slope;
  }
};

/// After a non-finite trial nothing is known of the function but that the trouble may begin orders
/// of magnitude closer, as with an overflowing exponential.
constexpr double kRetreat = 0.1;

/// What to multiply the step of a rejected sample by: the minimum of the parabola through it, kept
/// away from the ends so that a poor fit can neither stall the search nor collapse it.
inline double backtracking_factor(const Sample& sample, double first_slope) {
  constexpr double kMost = 0.5;
  if (!sample.is_finite()) {
    return kRetreat;
  }
  const double linear = first_slope * sample.step;
  return std::fmin(kMost, std::fmax(kRetreat, -linear / (2 * (sample.value - linear))));
}

/// Shortens the step until it decreases the function enough (Armijo 1966). Returns whether the last
/// sample does.
inline bool backtrack(LineFunction& line, const Search& search) {
  double step = std::fmin(search.first_step, search.longest_step);
  while (line.can_continue()) {
    const Sample sample = line.evaluate(step);
    if (search.decreases_enough(sample)) {
      return true;
    }
    step *= backtracking_factor(sample, search.slope);
  }
  return false;
}

}  // namespace torchqn::detail
