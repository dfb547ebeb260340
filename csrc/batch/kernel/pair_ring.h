#pragma once

#include "batch/kernel/problem.h"
#include "model/safeguards.h"

namespace torchqn::detail::batch {

/// One problem's L-BFGS model. It uses the two-loop recursion (Nocedal 1980), because one thread
/// gains nothing from the compact form, whose matrices would outweigh the pairs.
template <class T>
class PairRing {
 public:
  struct Memory {
    int32_t count = 0;
    int32_t next = 0;
  };

  /// `weights` has room for a number for each pair.
  TORCHQN_ANYWHERE PairRing(const Problem<T>& problem, Memory& memory, int64_t capacity,
                            double* weights)
      : problem_(problem), memory_(memory), capacity_(capacity), weights_(weights) {}

  /// Offers the pair from the accepted point to the trial.
  TORCHQN_ANYWHERE void update() {
    const Problem<T>& p = problem_;
    const auto step = p.trial - p.x;
    const auto change = p.trial_gradient - p.gradient;
    if (!has_curvature(p.dot(step, change), p.dot(change, change), p.dot(step, p.trial_gradient))) {
      return;
    }
    memory_.next = memory_.next + 1 == capacity_ ? 0 : memory_.next + 1;
    memory_.count += memory_.count < capacity_ ? 1 : 0;
    const Pair newest = pair(0);
    p.assign(newest.s, step);
    p.assign(newest.y, change);
  }

  /// Writes the model's step in the variables that no bound blocks, from the pairs cut down to
  /// those. Returns false if none of them has any curvature left.
  [[nodiscard]] TORCHQN_ANYWHERE bool find_direction() const {
    const Problem<T>& p = problem_;
    // An examination's vector, which is idle meanwhile.
    const Vector<T> is_free = p.row(Row::Change);
    const Vector<T> d = p.direction;
    p.assign(is_free, [&](int64_t i) { return p.around(i).is_blocked(p.gradient(i)) ? 0 : 1; });
    p.assign(d, -is_free * p.gradient);

    double gamma = 0;
    for (int64_t age = 0; age < memory_.count; ++age) {
      const Pair own = pair(age);
      const Products products = products_of(own, is_free, own.s);
      const bool is_usable = has_curvature(products.sy, products.yy, 0) &&
                             products.sy > kLeastShare * std::abs(products.whole_sy);
      weights_[age] = is_usable ? products.with_direction / products.sy : NAN;
      if (is_usable) {
        gamma = gamma == 0 ? products.sy / products.yy : gamma;
        p.assign(d, d - (weights_[age] * is_free * own.y));
      }
    }
    p.assign(d, gamma * d);
    for (int64_t age = memory_.count - 1; age >= 0; --age) {
      if (!std::isnan(weights_[age])) {
        const Pair own = pair(age);
        const Products products = products_of(own, is_free, own.y);
        const double weight = weights_[age] - (products.with_direction / products.sy);
        p.assign(d, d + (weight * is_free * own.s));
      }
    }
    return gamma > 0;
  }

 private:
  /// A pair whose curvature lies mostly in the blocked variables says little of the others.
  static constexpr double kLeastShare = 1e-2;

  struct Pair {
    Vector<T> s;
    Vector<T> y;
  };

  struct Products {
    double sy = 0;
    double yy = 0;
    double whole_sy = 0;
    double with_direction = 0;
  };

  [[nodiscard]] TORCHQN_ANYWHERE Pair pair(int64_t age) const {
    const int64_t slot = memory_.next - 1 - age + (age >= memory_.next ? capacity_ : 0);
    return {problem_.row(Row::Pairs, 2 * slot), problem_.row(Row::Pairs, (2 * slot) + 1)};
  }

  [[nodiscard]] TORCHQN_ANYWHERE Products products_of(const Pair& own, Vector<T> is_free,
                                                      Vector<T> for_direction) const {
    Products products;
    for (int64_t i = 0; i < problem_.size; ++i) {
      const double y = is_free(i) * own.y(i);
      products.sy += own.s(i) * y;
      products.yy += y * y;
      products.whole_sy += own.s(i) * own.y(i);
      products.with_direction += for_direction(i) * problem_.direction(i);
    }
    return products;
  }

  const Problem<T>& problem_;
  Memory& memory_;
  int64_t capacity_;
  double* weights_;
};

}  // namespace torchqn::detail::batch
