#pragma once

#include "step/interval.h"

namespace torchqn::detail {

/// The usual constants of the Wolfe conditions for a quasi-Newton method, and limit of a search.
constexpr double kUsualC1 = 1e-4;
constexpr double kUsualC2 = 0.9;
constexpr int64_t kUsualTrials = 25;

struct CurvatureCondition {
  double c2;
  /// Whether a steep rise is rejected as well as a steep fall.
  bool is_strong;
};

/// The search of Moré and Thuente (1994). Its caller evaluates the trials, so many can be under
/// way.
class MoreThuente {
 public:
  MoreThuente() = default;
  TORCHQN_ANYWHERE MoreThuente(const Search& search, CurvatureCondition curvature)
      : search_(search),
        curvature_(curvature),
        interval_(search),
        step_(std::min(search.first_step, search.longest_step)) {}

  /// The step to try next, if there is one.
  [[nodiscard]] TORCHQN_ANYWHERE double step() const { return step_; }
  [[nodiscard]] TORCHQN_ANYWHERE bool has_step() const { return interval_.contains(step_); }

  /// Takes in the sample at `step()`. Returns whether it meets the Wolfe conditions, or is at the
  /// longest step with the function still falling.
  TORCHQN_ANYWHERE bool accepts(const Sample& trial) {
    const double flat = -curvature_.c2 * search_.slope;
    const bool has_fallen = search_.decreases_enough(trial);
    const bool is_flat = trial.slope >= -flat && (!curvature_.is_strong || trial.slope <= flat);
    if (has_fallen && (is_flat || (step_ == search_.longest_step && trial.slope < 0))) {
      return true;
    }
    is_first_stage_ = is_first_stage_ && !(has_fallen && trial.slope >= 0);
    const bool uses_auxiliary_function =
        is_first_stage_ && !has_fallen && trial.value <= interval_.best().value;
    step_ =
        std::min(interval_.update(trial, uses_auxiliary_function ? search_.c1 * search_.slope : 0),
                 search_.longest_step);
    return false;
  }

 private:
  Search search_{};
  CurvatureCondition curvature_{};
  Interval interval_;
  double step_ = 0;
  /// Until a trial has fallen enough and is rising, those that have not fallen enough are judged on
  /// their distance from the Armijo line, which steers the search below that line.
  bool is_first_stage_ = true;
};

/// Runs one search to its end. Returns whether the last sample was accepted.
inline bool more_thuente(LineFunction& line, const Search& search, CurvatureCondition curvature) {
  MoreThuente searching(search, curvature);
  while (line.can_continue() && searching.has_step()) {
    if (searching.accepts(line.evaluate(searching.step()))) {
      return true;
    }
  }
  return false;
}

}  // namespace torchqn::detail
