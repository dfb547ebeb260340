// The Gauss-Newton model of one problem of a batch at its last accepted point, and what it says of
// that point. Where J'J leaves a doubt, FitAnalysis has the last word.
#pragma once

#include "batch/kernel/fit/normal_equations.h"
#include "step/damped/scale_rules.h"

namespace torchqn::detail::batch {

template <class P>
class FitModel {
 public:
  /// The numbers that a problem needs.
  TORCHQN_ANYWHERE static constexpr int64_t count(int64_t size) {
    return FitSums::count_with_gradient(size) + FitSums::count(size) + size +
           Scratch<int64_t>::count(size);
  }

  TORCHQN_ANYWHERE FitModel(const FitRound& round, const P& problem)
      : round_(round),
        p_(problem),
        epsilon_(std::max(round.epsilon, +P::kEpsilon)),
        sums_{problem.numbers + FitSums::count_with_gradient(problem.size)},
        scales_(sums_.first + FitSums::count(problem.size)),
        equations_(sums_, problem.size, scales_ + problem.size) {}

  [[nodiscard]] TORCHQN_ANYWHERE const auto& equations() const { return equations_; }
  [[nodiscard]] TORCHQN_ANYWHERE double sum_of_squares() const { return sums_.sum_of_squares(); }
  /// Each variable's share of the damping.
  [[nodiscard]] TORCHQN_ANYWHERE auto scales() const {
    return [scales = scales_](int64_t j) { return scales[j] > 0 ? scales[j] : 1; };
  }
  /// Of changing each variable by its own size, in the norm of the scales.
  [[nodiscard]] TORCHQN_ANYWHERE double scaled_effects() const {
    return p_.dot(p_.x * p_.x, [&](int64_t j) { return scales_[j]; });
  }

  /// Takes over the sums of the trial, which has become the point, and updates the scales.
  TORCHQN_ANYWHERE void move_to_trial(bool is_first) const {
    const double fade =
        is_first ? 0 : fade_of_scales(FitSums{p_.numbers}.sum_of_squares() / sum_of_squares());
    for (int64_t i = 0; i < FitSums::count(p_.size); ++i) {
      sums_.first[i] = p_.numbers[i];
    }
    const double effects = is_first ? squared_effects() : 0;
    for (int64_t j = 0; j < p_.size; ++j) {
      const double own = std::abs(sums_(j, j));
      scales_[j] = is_first ? first_scale(own, p_.x(j), effects) : std::max(own, fade * scales_[j]);
    }
  }

  [[nodiscard]] TORCHQN_ANYWHERE bool has_saturated_at_trial() const {
    const FitSums trial{p_.numbers};
    const double share_left = trial.sum_of_squares() / sums_.sum_of_squares();
    for (int64_t j = 0; j < p_.size; ++j) {
      if (has_saturated(sums_(j, j), trial(j, j), share_left)) {
        return true;
      }
    }
    return false;
  }

  /// Starts the equations, with the variables that can move.
  TORCHQN_ANYWHERE void begin_equations() const {
    equations_.begin(p_.gradient, [&](int64_t j) {
      return is_held(j) || (sums_(j, j) == 0 && p_.gradient(j) == 0);
    });
  }

  /// What it would say if the undamped step gained so much.
  [[nodiscard]] TORCHQN_ANYWHERE FitAssessment assessment_with(double decrease) const {
    FitAssessment fit = {.decrease = decrease,
                         .rounding = 0,
                         .sum_of_squares = sums_.sum_of_squares(),
                         .degrees_of_freedom = sums_.observations()};
    for (int64_t j = 0; j < p_.size; ++j) {
      if (equations_.is_free(j)) {
        const double move = kRoundingsOfValue * epsilon_ * p_.x(j);
        fit.rounding += move * sums_(j, j) * move;
        --fit.degrees_of_freedom;
      }
    }
    return fit;
  }

  /// Empty if the variables that the residuals depend on are not determined.
  [[nodiscard]] TORCHQN_ANYWHERE std::optional<FitAssessment> assess() const {
    begin_equations();
    const FitAssessment fit = assessment_with(equations_.solve(0, scales(), least_pivot()));
    return std::isfinite(fit.decrease + fit.rounding) ? std::optional(fit) : std::nullopt;
  }

  /// Leaves what the error bars need among the batch's results, and returns the doubts that call
  /// for a review.
  [[nodiscard]] TORCHQN_ANYWHERE uint8_t conclude() const {
    // Newton's model has no observations, and nothing that a review could judge.
    if (sums_.observations() == 0) {
      return 0;
    }
    const std::optional<FitAssessment> fit = assess();
    if (!fit) {
      return kHasWeakDirection | kIsIllConditioned;
    }
    // Beyond this variance inflation, J'J has lost more than half of its digits.
    const double most_inflation = std::min(1e9, 1 / least_pivot());
    double* inverse = round_.inverses + (p_.index * p_.size * p_.size);
    uint8_t doubts = fit->may_be_running_off() ? kHasWeakDirection : 0;
    double looseness = 0;
    for (int64_t j = 0; j < p_.size; ++j) {
      equations_.solve_for_unit(j);
      for (int64_t k = 0; k <= j; ++k) {
        inverse[(j * p_.size) + k] = inverse[(k * p_.size) + j] = equations_.solution(k);
      }
      looseness += equations_.is_free(j) || is_held(j)
                       ? looseness_of(equations_.solution(j), p_.x(j))
                       : INFINITY;
      doubts |= equations_.solution(j) * sums_(j, j) > most_inflation ? kIsIllConditioned : 0;
    }
    round_.summaries[p_.index] = FitSummary::of(*fit, epsilon_);
    return doubts |
           (may_be_weak(looseness, sums_.observations(), sum_of_squares()) ? kHasWeakDirection : 0);
  }

 private:
  /// Below this share of its diagonal entry, a pivot is the rounding of J, or that of J'J in
  /// float64.
  [[nodiscard]] TORCHQN_ANYWHERE double least_pivot() const {
    const double error = error_of_column(epsilon_, p_.size);
    return std::max(error * error, 1e-13);
  }

  [[nodiscard]] TORCHQN_ANYWHERE bool is_held(int64_t j) const {
    return p_.is_pressed(j) || p_.lower(j) == p_.upper(j);
  }

  /// Of changing each variable by its own size.
  [[nodiscard]] TORCHQN_ANYWHERE double squared_effects() const {
    return p_.dot(p_.x * p_.x, [&](int64_t j) { return std::abs(sums_(j, j)); });
  }

  const FitRound& round_;
  const P& p_;
  double epsilon_;
  FitSums sums_;
  double* scales_;
  NormalEquations<decltype(P::size)> equations_;
};

}  // namespace torchqn::detail::batch
