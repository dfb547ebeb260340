// One problem's vectors, as a kernel sees them. All arithmetic on them is in float64.
#pragma once

#include <algorithm>
#include <cmath>

#include "batch/kernel/round.h"
#include "objective/loss_noise.h"
#include "ops/box_passes.h"
#include "stopping/thresholds.h"
#include "vectors/lazy_vector.h"

namespace torchqn::detail::batch {

using lazy::Vector;

/// It serves as the `Vectors` of stopping/gradient_test.h.
template <class T, class Size = int64_t>
class Problem : public lazy::Space<Size> {
 public:
  using Entry = T;
  using lazy::Space<Size>::size;
  using lazy::Space<Size>::assign;
  using lazy::Space<Size>::dot;
  using lazy::Space<Size>::largest;

  static constexpr double kEpsilon = std::numeric_limits<T>::epsilon();

  /// `item` is its place in the round.
  TORCHQN_ANYWHERE Problem(const Round& round, int64_t item, Size variables)
      : lazy::Space<Size>{variables},
        index(round.problems[item]),
        x(round.points.row<T>(index)),
        gradient(round.gradients.row<T>(index)),
        direction(round.vectors.row<T>(round.slots[item])),
        numbers(round.numbers.row<double>(round.slots[item]).first),
        trial{round.trials.row<T>(index).first, 1},
        trial_gradient{static_cast<const T*>(round.trial_gradients) + (item * size), 1},
        trial_value(round.is_ill_posed[index] ? NAN : round.losses[item]),
        lower{round.lower.row<const T>(index).first, 1},
        upper{round.upper.row<const T>(index).first, 1},
        loss_epsilon_(std::max(round.loss_epsilon, +kEpsilon)) {}

  [[nodiscard]] TORCHQN_ANYWHERE Vector<T> row(Row name, int64_t offset = 0) const {
    return {direction.first + ((static_cast<int64_t>(name) + offset) * size * direction.stride),
            direction.stride};
  }

  /// The room around an entry of x.
  [[nodiscard]] TORCHQN_ANYWHERE ops::Bounded<double> around(int64_t i) const {
    return {.down = lower(i) - x(i), .up = upper(i) - x(i)};
  }

  /// Asks for an evaluation at the nearest point of the box to base + share move.
  TORCHQN_ANYWHERE void propose(const auto& base, const auto& move, double share) const {
    assign(trial, clamp_max(clamp_min(base + (share * move), lower), upper));
  }

  [[nodiscard]] TORCHQN_ANYWHERE bool is_trial_finite() const {
    return std::isfinite(trial_value) && std::isfinite(dot(trial_gradient, trial_gradient)) &&
           std::isfinite(largest(trial));
  }

  /// Whether an entry is on a bound that the gradient pushes it against.
  [[nodiscard]] TORCHQN_ANYWHERE bool is_pressed(int64_t i) const {
    return (x(i) == lower(i) && gradient(i) > 0) || (x(i) == upper(i) && gradient(i) < 0);
  }

  [[nodiscard]] TORCHQN_ANYWHERE auto free_gradient() const {
    return where([this](int64_t i) { return is_pressed(i); }, 0.0, gradient);
  }

  [[nodiscard]] TORCHQN_ANYWHERE PointStats stats(double value) const {
    const double optimality = largest(free_gradient());
    return {.value = value,
            .optimality = optimality,
            .magnitude = largest(x),
            .noise = loss_noise(std::abs(value), loss_epsilon_),
            .epsilon = kEpsilon,
            .has_zero_gradient = optimality == 0 && largest(gradient) == 0};
  }

  /// Its row of the batch.
  int64_t index;
  /// The last accepted point.
  Vector<T> x;
  Vector<T> gradient;
  Vector<T> direction;
  /// What its step keeps in float64.
  double* numbers;
  /// The point that has just been evaluated, until `propose` replaces it.
  Vector<T> trial;
  Vector<const T> trial_gradient;
  double trial_value;
  Vector<const T> lower;
  Vector<const T> upper;

 private:
  double loss_epsilon_;
};

/// The `Vectors` of stopping/newton_probe.h. Its step is the problem's direction.
template <class T>
struct ProbedProblem : Problem<T> {
  TORCHQN_ANYWHERE ProbedProblem(const Round& round, int64_t item)
      : Problem<T>(round, item, round.size) {}

  /// The solver ends a problem that has run out of them.
  TORCHQN_ANYWHERE static int64_t evaluations_left() { return std::numeric_limits<int64_t>::max(); }

  /// They depend on the round and the entry alone, so no problem's place in the batch matters.
  TORCHQN_ANYWHERE static auto random_signs(int64_t round) {
    return [round](int64_t i) {
      // The mixing of SplitMix64 (Steele, Lea and Flood 2014).
      uint64_t bits = ((i * threshold::kScalingRounds) + round + 1) * 0x9E3779B97F4A7C15U;
      bits = (bits ^ (bits >> 30U)) * 0xBF58476D1CE4E5B9U;
      bits = (bits ^ (bits >> 27U)) * 0x94D049BB133111EBU;
      return (bits >> 63U) == 0 ? 1.0 : -1.0;
    };
  }

  Vector<T> step = this->direction;
  Vector<T> widths = this->row(Row::Widths);
  Vector<T> residual = this->row(Row::Residual);
  Vector<T> conjugate = this->row(Row::Conjugate);
  Vector<T> change = this->row(Row::Change);
  Vector<T> centre_gradient = this->row(Row::CentreGradient);
};

}  // namespace torchqn::detail::batch
