// One problem's vectors, as a kernel sees them. All arithmetic on them is in float64.
#pragma once

#include <algorithm>
#include <cmath>

#include "batch/round.h"
#include "objective/loss_noise.h"
#include "ops/box_passes.h"

namespace torchqn::detail::batch {

template <class T>
struct Vector {
  TORCHQN_ANYWHERE double operator[](int64_t i) const { return first[i * stride]; }
  TORCHQN_ANYWHERE void set(int64_t i, double value) const {
    first[i * stride] = static_cast<T>(value);
  }

  T* first;
  int64_t stride;
};

template <class T>
class Problem {
 public:
  static constexpr double kEpsilon = std::numeric_limits<T>::epsilon();

  TORCHQN_ANYWHERE Problem(const Round& round, int64_t slot, int64_t index)
      : size(round.size),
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

  template <class Term>
  [[nodiscard]] TORCHQN_ANYWHERE double sum(const Term& term) const {
    double total = 0;
    for (int64_t i = 0; i < size; ++i) {
      total += term(i);
    }
    return total;
  }

  /// The largest magnitude of the terms, or NaN if one of them is.
  template <class Term>
  [[nodiscard]] TORCHQN_ANYWHERE double largest(const Term& term) const {
    double most = 0;
    for (int64_t i = 0; i < size; ++i) {
      const double own = std::abs(term(i));
      most = own > most || std::isnan(own) ? own : most;
    }
    return most;
  }

  template <class Term>
  TORCHQN_ANYWHERE void fill(Vector<T> out, const Term& term) const {
    for (int64_t i = 0; i < size; ++i) {
      out.set(i, term(i));
    }
  }

  /// The room around an entry that has this value.
  [[nodiscard]] TORCHQN_ANYWHERE ops::Bounded<double> around(int64_t i, double value) const {
    return {.down = lower[i] - value, .up = upper[i] - value};
  }

  /// Asks for an evaluation at the nearest point of the box to `place(i)`.
  template <class Place>
  TORCHQN_ANYWHERE void propose(const Place& place) const {
    fill(trial, [&](int64_t i) { return std::min(std::max(place(i), lower[i]), upper[i]); });
  }

  [[nodiscard]] TORCHQN_ANYWHERE bool is_trial_finite() const {
    const double squares = sum([&](int64_t i) { return trial_gradient[i] * trial_gradient[i]; });
    return std::isfinite(trial_value) && std::isfinite(squares) &&
           std::isfinite(largest([&](int64_t i) { return trial[i]; }));
  }

  [[nodiscard]] TORCHQN_ANYWHERE double noise(double value) const {
    return loss_noise(std::abs(value), loss_epsilon_);
  }

  int64_t size;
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

/// An evaluated point of a problem, with the evidence that StoppingTests asks for.
template <class T>
struct Place {
  TORCHQN_ANYWHERE static Place current(const Problem<T>& problem, double value) {
    return {problem, problem.x, {problem.gradient.first, problem.gradient.stride}, value};
  }
  TORCHQN_ANYWHERE static Place trial(const Problem<T>& problem) {
    return {problem, problem.trial, problem.trial_gradient, problem.trial_value};
  }

  [[nodiscard]] TORCHQN_ANYWHERE bool is_blocked(int64_t i) const {
    return problem.around(i, x[i]).is_blocked(gradient[i]);
  }
  [[nodiscard]] TORCHQN_ANYWHERE double free_gradient(int64_t i) const {
    return is_blocked(i) ? 0 : gradient[i];
  }

  [[nodiscard]] TORCHQN_ANYWHERE Standing standing() const {
    return {.value = value,
            .optimality = problem.largest([&](int64_t i) { return free_gradient(i); }),
            .magnitude = problem.largest([&](int64_t i) { return x[i]; }),
            .noise = problem.noise(value),
            .epsilon = Problem<T>::kEpsilon};
  }

  [[nodiscard]] TORCHQN_ANYWHERE double first_order_gain() const {
    return problem.largest(
        [&](int64_t i) { return free_gradient(i) * std::max(std::abs(x[i]), 1.0); });
  }

  [[nodiscard]] TORCHQN_ANYWHERE bool is_zero_within(double share, double most_size) const {
    return std::abs(value) <= share * problem.sum([&](int64_t i) {
      return std::abs(free_gradient(i)) * std::min(std::abs(x[i]), most_size);
    });
  }

  /// Of a trial, over the step from the problem's last accepted point.
  [[nodiscard]] TORCHQN_ANYWHERE double inertia() const {
    const double most = problem.largest([&](int64_t i) {
      const double own = free_gradient(i);
      return own == 0 ? 0 : own / (gradient[i] - problem.gradient[i]);
    });
    return most / static_cast<double>(problem.size);
  }

  const Problem<T>& problem;
  Vector<T> x;
  Vector<const T> gradient;
  double value;
};

}  // namespace torchqn::detail::batch
