// One problem's vectors, as a kernel sees them. All arithmetic on them is in float64.
#pragma once

#include <algorithm>
#include <cmath>

#include "batch/round.h"
#include "objective/loss_noise.h"
#include "ops/box_passes.h"
#include "stopping/thresholds.h"
#include "vectors/lazy_vector.h"

namespace torchqn::detail::batch {

using lazy::Vector;

/// It serves as the `Vectors` of stopping/gradient_test.h.
template <class T>
class Problem : public lazy::Space {
 public:
  static constexpr double kEpsilon = std::numeric_limits<T>::epsilon();

  TORCHQN_ANYWHERE Problem(const Round& round, int64_t slot, int64_t index)
      : Space{round.size},
        x{static_cast<T*>(round.vectors) + (index * round.problem_stride), round.element_stride},
        gradient(row(Row::Gradient)),
        direction(row(Row::Direction)),
        trial{static_cast<T*>(round.trials) + (index * size), 1},
        trial_gradient{static_cast<const T*>(round.gradients) + (slot * size), 1},
        trial_value(round.losses[slot]),
        lower{static_cast<const T*>(round.lower.values) + (index * round.lower.stride), 1},
        upper{static_cast<const T*>(round.upper.values) + (index * round.upper.stride), 1},
        loss_epsilon_(std::fmax(round.loss_epsilon, kEpsilon)) {}

  [[nodiscard]] TORCHQN_ANYWHERE Vector<T> row(Row name, int64_t offset = 0) const {
    return {x.first + ((static_cast<int64_t>(name) + offset) * size * x.stride), x.stride};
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

  [[nodiscard]] TORCHQN_ANYWHERE auto free_gradient() const {
    const auto is_held = ((gradient > 0) & (x == lower)) | ((gradient < 0) & (x == upper));
    return where(is_held, 0.0, gradient);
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

  /// The last accepted point.
  Vector<T> x;
  Vector<T> gradient;
  Vector<T> direction;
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
  TORCHQN_ANYWHERE explicit ProbedProblem(const Problem<T>& problem) : Problem<T>(problem) {}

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
