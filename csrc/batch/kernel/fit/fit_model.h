// The Gauss-Newton model of one problem of a batch at its last accepted point, and what it says of
// that point. FitAnalysis does the same for one large fit.
#pragma once

#include "batch/kernel/fit/normal_equations.h"
#include "residuals/loss/chi_square.h"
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
    const FitAssessment fit = assessment_with(equations_.solve(0, scales(), least_pivot(epsilon_)));
    return std::isfinite(fit.decrease + fit.rounding) ? std::optional(fit) : std::nullopt;
  }

  /// What the pivots of `assess` show.
  [[nodiscard]] TORCHQN_ANYWHERE uint8_t doubts(bool is_determined) const {
    // Below this share of its diagonal entry, a pivot has lost more than half of its digits.
    constexpr double kSmallPivot = 1e-9;
    uint8_t found = is_determined ? 0 : kHasWeakDirection | kIsIllConditioned;
    for (int64_t j = 0; j < p_.size; ++j) {
      const double pivot = equations_.is_free(j) ? equations_.pivot(j) : 0;
      const double size = std::max(1.0, std::abs(p_.x(j)));
      // The weakest direction may be weaker than any pivot shows.
      const double weak = 4 * weak_share(sums_.observations()) * sums_.sum_of_squares();
      found |= pivot * size * size < weak && !is_held(j) ? kHasWeakDirection : 0;
      found |= pivot < kSmallPivot * sums_(j, j) && equations_.is_free(j) ? kIsIllConditioned : 0;
    }
    return found;
  }

  [[nodiscard]] TORCHQN_ANYWHERE bool is_cancelling(const std::optional<FitAssessment>& fit) const {
    if ((fit && !fit->without_rounding().is_farther_than(1)) ||
        sums_.observations() <= static_cast<double>(p_.size)) {
      return false;
    }
    const double share = cancelled_share(epsilon_);
    return std::max(equations_.curvature_along(p_.x), sums_.sum_of_squares()) <
           share * share * squared_effects();
  }

  /// Leaves what the error bars need among the batch's results.
  TORCHQN_ANYWHERE void record(const std::optional<FitAssessment>& fit, double loss) const {
    double* matrix = round_.final_matrices + (p_.index * p_.size * p_.size);
    for (int64_t j = 0; j < p_.size; ++j) {
      for (int64_t k = 0; k < p_.size; ++k) {
        matrix[(j * p_.size) + k] = j == k && is_held(j) ? INFINITY : sums_(j, k);
      }
    }
    const double squares = sums_.sum_of_squares() + sums_.penalty();
    const bool is_far = fit && fit->is_farther_than(kNearEnoughForErrors) &&
                        (fit->decrease > fit->rounding || epsilon_ >= kFloat32Epsilon);
    round_.summaries[p_.index] = {
        .observations = sums_.observations(),
        .sum_of_squares = sums_.sum_of_squares(),
        .is_chi_square = std::abs(loss - squares) <= kChiSquareTolerance * squares ? 1.0 : 0.0,
        .is_far_from_minimum = is_far ? 1.0 : 0.0};
  }

 private:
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
