// A strong Wolfe search along one problem's direction, within its bounds. It stops at each trial.
#pragma once

#include "batch/kernel/problem.h"
#include "step/more_thuente.h"
#include "step/trial_judge.h"

namespace torchqn::detail::batch {

/// Where an attempt to leave a point stands.
enum class Progress : std::uint8_t { Proposed, Accepted, Failed, AtMinimum };

struct SearchState {
  MoreThuente steps;
  TrialJudge judge;
  uint8_t trials = 0;
  /// Whether the trial under way is the best earlier one, evaluated again.
  bool is_back_at_best = false;
  /// Whether the last search stopped short of the end of a projected direction.
  bool fell_short = false;
  bool is_projected = false;
};

template <class P>
class Search {
  using T = P::Entry;

 public:
  TORCHQN_ANYWHERE Search(const P& problem, SearchState& state) : p_(problem), state_(state) {}

  /// Each trial may be up to `most_growth` times as long as the last.
  TORCHQN_ANYWHERE Progress begin(const PointStats& point, double most_growth) {
    fit_into_box();
    const double slope = p_.dot(p_.direction, p_.gradient);
    begin_attempt(point);
    state_.judge.start_line(slope);
    if (!(slope < 0 && std::isfinite(slope))) {
      return Progress::Failed;
    }
    const double speed = p_.largest([&](int64_t i) { return p_.around(i).speed(p_.direction(i)); });
    state_.steps = MoreThuente({.slope = slope,
                                .first_step = 1,
                                .longest_step = std::max(1.0, 1 / speed),
                                .c1 = kUsualC1,
                                .most_growth = most_growth},
                               {.c2 = kUsualC2, .is_strong = true});
    return propose(state_.steps.step());
  }

  /// Takes in the evaluation of the last trial. `value` is the loss where the search began.
  TORCHQN_ANYWHERE Progress resume(double value, bool has_evaluations_left) {
    TrialJudge& judge = state_.judge;
    if (state_.is_back_at_best) {
      accepted_ = judge.best();
      return p_.is_trial_finite() && p_.trial_value < value ? Progress::Accepted : Progress::Failed;
    }
    const double change = trial_change();
    const Sample measured = sample_at(state_.steps.step(), value);
    accepted_ = judge.judge(measured, change);
    const bool is_best = judge.keep_if_best(measured, kUsualC1);
    if (state_.steps.accepts(accepted_)) {
      return change > 0 ? Progress::Accepted : Progress::Failed;
    }
    if (may_try_again() && has_evaluations_left && state_.steps.has_step()) {
      return propose(state_.steps.step());
    }
    if (is_best) {
      return Progress::Accepted;
    }
    // This is rare, so evaluating the best trial again is better than a vector for its gradient.
    state_.is_back_at_best = judge.best().step > 0;
    return state_.is_back_at_best ? propose(judge.best().step) : Progress::Failed;
  }

  // A step that chooses its own trials uses these three instead of `begin` and `resume`.

  TORCHQN_ANYWHERE void begin_attempt(const PointStats& point) {
    state_.trials = 0;
    state_.is_back_at_best = false;
    state_.judge = TrialJudge({.value = point.value,
                               .noise = point.noise,
                               .magnitude = point.magnitude,
                               .epsilon = point.epsilon});
  }

  /// The change of the loss from `value` over the whole direction, or NaN.
  TORCHQN_ANYWHERE double judge_whole_step(double value, double slope) {
    state_.is_projected = false;
    state_.judge.start_line(slope);
    accepted_ = state_.judge.judge(sample_at(1, value), trial_change());
    return accepted_.value;
  }

  /// Counts a trial that has failed.
  TORCHQN_ANYWHERE bool may_try_again() {
    return ++state_.trials < kUsualTrials && !state_.judge.is_exhausted();
  }

  /// Ends a search whose accepted trial is taken, in the same round, and describes that step.
  TORCHQN_ANYWHERE StepStats take_step() {
    state_.fell_short = state_.is_projected && accepted_.step < 1;
    return {.first_slope = accepted_.step * state_.judge.slope(),
            .last_slope = accepted_.step * accepted_.slope,
            .decrease = -accepted_.value,
            .parameter_change = trial_change()};
  }

  /// Why it has failed.
  [[nodiscard]] TORCHQN_ANYWHERE Status diagnosis() const { return state_.judge.diagnosis(); }

 private:
  /// Bends the direction into the box. If that spoils the descent, or has just been of no use, it
  /// ends at the first bound instead.
  TORCHQN_ANYWHERE void fit_into_box() {
    const auto projected = [&](int64_t i) {
      return ops::limited<T>(p_.around(i), p_.direction(i));
    };
    const double speed = p_.largest(
        [&](int64_t i) { return projected(i) == 0 ? 0 : p_.around(i).speed(p_.direction(i)); });
    state_.is_projected = speed > 1;
    if (speed > 1 && (state_.fell_short || !(p_.dot(projected, p_.gradient) < 0))) {
      p_.assign(p_.direction, ops::kOvershoot<T> / speed * p_.direction);
    }
    p_.assign(p_.direction, projected);
  }

  [[nodiscard]] TORCHQN_ANYWHERE Sample sample_at(double step, double value) const {
    return {.step = step,
            .value = p_.is_trial_finite() ? p_.trial_value - value : NAN,
            .slope = p_.dot(p_.trial_gradient, p_.direction)};
  }

  TORCHQN_ANYWHERE Progress propose(double step) {
    p_.propose(p_.x, p_.direction, step);
    return Progress::Proposed;
  }

  [[nodiscard]] TORCHQN_ANYWHERE double trial_change() const { return p_.largest(p_.trial - p_.x); }

  const P& p_;
  SearchState& state_;
  Sample accepted_;
};

}  // namespace torchqn::detail::batch
