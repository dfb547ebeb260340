// The Levenberg-Marquardt step of one problem of a batch. It has the functions of LbfgsStep.
#pragma once

#include "batch/kernel/fit/fit_model.h"
#include "batch/kernel/search.h"
#include "stopping/fit_test.h"

namespace torchqn::detail::batch {

template <class P>
class MarquardtStep {
  using T = P::Entry;

 public:
  struct State {
    /// As a share of the scales.
    double damping = 1e-3;
    /// Along the trial's step d: g'd and d'Ad.
    double slope = 0;
    double curvature = 0;
    /// How many more times the first step may be shortened.
    int32_t retreats = kMostRetreats;
    bool has_model = false;
    bool has_rejected = false;
  };

  TORCHQN_ANYWHERE MarquardtStep(const Round& round, const P& problem, State& state)
      : p_(problem),
        state_(state),
        model_(round.fit, problem),
        may_settle_(!round.rules.tolerances.gradient && !round.rules.tolerances.change) {}

  TORCHQN_ANYWHERE Progress begin(Search<P>& search, PointStats point) {
    state_.has_rejected = false;
    const Progress progress = propose();
    const FitAssessment damped = model_.assessment_with(predicted());
    // Each residual is wrong by the rounding of the model, which may be far larger than it.
    point.noise += std::sqrt(damped.rounding * damped.sum_of_squares /
                             std::max(1.0, damped.degrees_of_freedom));
    search.begin_attempt(point);
    // The undamped step gains more, so it is not worth a look until this one gains next to nothing.
    if (!may_settle_ || !has_nothing_to_gain(damped)) {
      return progress;
    }
    const std::optional<FitAssessment>& fit = assess_fit();
    return fit && has_nothing_to_gain(*fit) ? Progress::AtMinimum : progress;
  }

  TORCHQN_ANYWHERE Progress resume(Search<P>& search, double value, bool has_evaluations_left) {
    const double change = search.judge_whole_step(value, state_.slope);
    const double ratio = -change / predicted();
    if (ratio > kLeastRatio && state_.retreats > 0 && has_evaluations_left &&
        model_.has_saturated_at_trial()) {
      --state_.retreats;
      shorten_step(1 / kShareAfterRetreat);
      return propose();
    }
    if (ratio > kLeastRatio) {
      state_.retreats = 0;
      if (ratio > 0.75) {
        state_.damping = std::max(state_.damping / (state_.has_rejected ? 2 : 10), +kLeastDamping);
      } else if (ratio < 0.25) {
        shorten_step(2);
      }
      return Progress::Accepted;
    }
    state_.has_rejected = true;
    if (const auto& fit = assess_fit(); may_settle_ && fit && is_within_rounding(*fit)) {
      return Progress::AtMinimum;
    }
    // This is where a parabola through the trial has its minimum.
    const double factor = 2 * (state_.slope - change) / state_.slope;
    shorten_step(factor < 10 ? std::max(factor, 2.0) : 10);
    return search.may_try_again() && has_evaluations_left ? propose() : Progress::Failed;
  }

  [[nodiscard]] TORCHQN_ANYWHERE static bool can_retry() { return false; }
  TORCHQN_ANYWHERE static Progress retry(Search<P>& /*search*/, const PointStats& /*point*/) {
    return Progress::Failed;
  }

  /// After an examination's step, the damping that failed is of no use.
  TORCHQN_ANYWHERE void accept(bool is_own) {
    state_.damping = is_own ? state_.damping : State().damping;
  }

  TORCHQN_ANYWHERE void move_to_trial() {
    model_.move_to_trial(/*is_first=*/!state_.has_model);
    state_.has_model = true;
    is_assessed_ = false;
  }

  TORCHQN_ANYWHERE const std::optional<FitAssessment>& assess_fit() {
    if (!is_assessed_) {
      fit_ = model_.assess();
      doubts_ = model_.doubts(fit_.has_value());
      is_assessed_ = true;
    }
    return fit_;
  }

  /// It may take back a success. Returns the doubts that call for a review.
  TORCHQN_ANYWHERE uint8_t end_run(Status& status, double value) {
    if (!is_convergence(status) && status != Status::PrecisionLimit) {
      return 0;
    }
    if (model_.is_cancelling(assess_fit())) {
      status = Status::PrecisionLimit;
    }
    if (is_convergence(status)) {
      model_.record(fit_, value);
    }
    return doubts_;
  }

 private:
  /// The share of the predicted decrease that a step must reach to be accepted.
  static constexpr double kLeastRatio = 1e-4;
  /// Any less is lost in the diagonal's rounding.
  static constexpr double kLeastDamping = 1e-16;

  /// The assessment allows for a few roundings of each parameter. This stops at half of one.
  TORCHQN_ANYWHERE static bool has_nothing_to_gain(FitAssessment fit) {
    fit.decrease -= fit.rounding / (4 * kRoundingsOfValue * kRoundingsOfValue);
    return is_settled(fit);
  }

  [[nodiscard]] TORCHQN_ANYWHERE double predicted() const {
    return -(state_.slope + state_.curvature);
  }

  /// Along its own direction, a step's length goes with 1 / (curvature + damping).
  TORCHQN_ANYWHERE void shorten_step(double factor) {
    const double length = p_.dot(p_.direction * p_.direction, [&](int64_t j) { return scale(j); });
    const double curvature = state_.curvature / length;
    state_.damping = (factor * state_.damping) + (curvature > 0 ? (factor - 1) * curvature : 0);
  }

  [[nodiscard]] TORCHQN_ANYWHERE double scale(int64_t j) const { return model_.scales()[j]; }

  /// Raises the damping until the model promises a decrease.
  TORCHQN_ANYWHERE Progress propose() {
    constexpr int kMostRaises = 40;
    for (int raises = 0; raises < kMostRaises; ++raises, state_.damping *= 10) {
      if (!find_trial()) {
        continue;
      }
      p_.assign(p_.direction, p_.trial - p_.x);
      state_.slope = p_.dot(p_.direction, p_.gradient);
      state_.curvature = model_.equations().curvature_along(p_.direction);
      if (predicted() > 0) {
        return Progress::Proposed;
      }
      if (p_.largest(p_.direction) == 0) {
        break;
      }
    }
    state_.slope = state_.curvature = 0;
    return Progress::Failed;
  }

  /// A variable that would leave the box is held at its bound, and the others are solved for again.
  TORCHQN_ANYWHERE bool find_trial() {
    const auto& equations = model_.equations();
    model_.begin_equations();
    p_.assign(p_.trial, p_.x);
    for (bool is_inside = false; !is_inside;) {
      if (!std::isfinite(equations.solve(state_.damping, model_.scales(), kLeastDamping))) {
        return false;
      }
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
  uint8_t doubts_ = 0;
};

}  // namespace torchqn::detail::batch
