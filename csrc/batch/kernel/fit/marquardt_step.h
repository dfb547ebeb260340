// The Levenberg-Marquardt step of one problem of a batch. It has the functions of LbfgsStep.
#pragma once

#include "batch/kernel/fit/fit_model.h"
#include "batch/kernel/search.h"
#include "step/damped/trust_radius.h"
#include "stopping/fit_test.h"

namespace torchqn::detail::batch {

template <class P>
class MarquardtStep {
  using T = P::Entry;

 public:
  struct State {
    TrustRadius rule;
    /// Along the trial's step.
    Prediction prediction;
    /// The rounding of the loss.
    double noise = 0;
    /// Within this attempt.
    int32_t retreats = 0;
    bool has_model = false;
  };

  TORCHQN_ANYWHERE MarquardtStep(const Round& round, const P& problem, State& state)
      : p_(problem),
        state_(state),
        model_(round.fit, problem),
        may_settle_(!round.rules.tolerances.gradient && !round.rules.tolerances.change) {}

  TORCHQN_ANYWHERE Progress begin(Search<P>& search, PointStats point) {
    if (state_.rule.radius == 0) {
      state_.rule.start(model_.scaled_effects(), model_.sum_of_squares());
    }
    state_.rule.begin();
    state_.retreats = 0;
    const Progress progress = propose();
    const FitAssessment damped = model_.assessment_with(state_.prediction.decrease());
    // Each residual is wrong by the rounding of the model, which may be far larger than it.
    point.noise += std::sqrt(damped.rounding * damped.sum_of_squares /
                             std::max(1.0, damped.degrees_of_freedom));
    state_.noise = point.noise;
    search.begin_attempt(point);
    // The undamped step gains more, so it is not worth a look until this one gains next to nothing.
    if (!may_settle_ || !has_nothing_to_gain(damped)) {
      return progress;
    }
    const std::optional<FitAssessment>& fit = assess_fit();
    return fit && has_nothing_to_gain(*fit) ? Progress::AtMinimum : progress;
  }

  TORCHQN_ANYWHERE Progress resume(Search<P>& search, double value, bool has_evaluations_left) {
    TrustRadius& rule = state_.rule;
    const Prediction& prediction = state_.prediction;
    const double change = search.judge_whole_step(value, prediction.slope);
    TrialOutcome outcome = prediction.judge(change, state_.noise);
    outcome.ratio = -change / prediction.decrease();
    outcome.length = length_of(p_.direction);
    // The trial has brought a new model with it, so a step that could be wider is taken all the
    // same.
    // One that is so short that only the gradients vouch for it would creep on, if a longer one has
    // failed.
    if (outcome.ratio > TrialOutcome::kLeastRatio &&
        (p_.trial_value < value || !rule.has_rejected)) {
      if (state_.retreats < TrustRadius::kMostRetreats && has_evaluations_left &&
          model_.has_saturated_at_trial()) {
        ++state_.retreats;
        rule.set_radius(TrustRadius::kShareAfterRetreat * outcome.length);
        return propose();
      }
      rule.accept(outcome);
      return Progress::Accepted;
    }
    if (const auto& fit = assess_fit(); may_settle_ && fit && is_within_rounding(*fit)) {
      return Progress::AtMinimum;
    }
    rule.reject(outcome);
    return search.may_try_again() && has_evaluations_left ? propose() : Progress::Failed;
  }

  [[nodiscard]] TORCHQN_ANYWHERE static bool can_retry() { return false; }
  TORCHQN_ANYWHERE static Progress retry(Search<P>& /*search*/, const PointStats& /*point*/) {
    return Progress::Failed;
  }

  /// After an examination's step, the damping that failed is of no use.
  TORCHQN_ANYWHERE void accept(bool is_own) { state_.rule = is_own ? state_.rule : TrustRadius(); }

  TORCHQN_ANYWHERE void move_to_trial() {
    model_.move_to_trial(/*is_first=*/!state_.has_model);
    state_.has_model = true;
    is_assessed_ = false;
  }

  TORCHQN_ANYWHERE const std::optional<FitAssessment>& assess_fit() {
    if (!is_assessed_) {
      fit_ = model_.assess();
      is_assessed_ = true;
    }
    return fit_;
  }

  /// Returns the doubts that call for a review.
  TORCHQN_ANYWHERE uint8_t end_run(Status status) {
    return has_ended(status) || status == Status::MaxIter ? model_.conclude() : 0;
  }

 private:
  /// A pivot below this share of its diagonal entry is rounding.
  static constexpr double kLeastPivot = 1e-16;

  [[nodiscard]] TORCHQN_ANYWHERE double length_of(const auto& step) const {
    return std::sqrt(p_.dot([&](int64_t j) { return step(j) * step(j); }, model_.scales()));
  }

  /// Raises the damping until the step is within the radius, and the model promises a decrease.
  TORCHQN_ANYWHERE Progress propose() {
    const auto& equations = model_.equations();
    const auto solution = [&](int64_t j) { return equations.solution(j); };
    constexpr int kMostRejections = 40;
    for (int rejections = 0; rejections < kMostRejections; ++rejections) {
      double length = NAN;
      state_.rule.next(
          [&](double damping) {
            model_.begin_equations();
            return length = solve(damping) ? length_of(solution) : NAN;
          },
          [&] {
            return 2 * equations.inverse_form(
                           [&](int64_t j) { return model_.scales()(j) * solution(j); });
          });
      if (std::isfinite(length) && find_trial()) {
        p_.assign(p_.direction, p_.trial - p_.x);
        state_.prediction = {.slope = p_.dot(p_.direction, p_.gradient),
                             .curvature = equations.curvature_along(p_.direction),
                             .squares = model_.sum_of_squares()};
        if (state_.prediction.decrease() > 0) {
          return Progress::Proposed;
        }
        if (p_.largest(p_.direction) == 0) {
          break;
        }
      }
      state_.rule.reject({.length = length});
    }
    state_.prediction = {};
    return Progress::Failed;
  }

  [[nodiscard]] TORCHQN_ANYWHERE bool solve(double damping) const {
    return std::isfinite(model_.equations().solve(damping, model_.scales(), kLeastPivot));
  }

  /// From the equations as they have just been solved. A variable that would leave the box is held
  /// at its bound, and the others are solved for again.
  TORCHQN_ANYWHERE bool find_trial() {
    const auto& equations = model_.equations();
    p_.assign(p_.trial, p_.x);
    for (bool is_inside = false; !is_inside;) {
      is_inside = true;
      for (int64_t j = 0; j < p_.size; ++j) {
        if (!equations.is_free(j)) {
          continue;
        }
        const double wanted = p_.x(j) + equations.solution(j);
        const double allowed = std::min(std::max(wanted, p_.lower(j)), p_.upper(j));
        p_.trial.first[j] = static_cast<T>(allowed);
        if (allowed != wanted) {
          equations.hold(j, allowed - p_.x(j));
          is_inside = false;
        }
      }
      if (!is_inside && !solve(state_.rule.damping)) {
        return false;
      }
    }
    return true;
  }

  const P& p_;
  State& state_;
  FitModel<P> model_;
  /// A tolerance of the user's replaces the fit's own test.
  bool may_settle_;
  /// Of the accepted point, within this round.
  bool is_assessed_ = false;
  std::optional<FitAssessment> fit_;
};

}  // namespace torchqn::detail::batch
