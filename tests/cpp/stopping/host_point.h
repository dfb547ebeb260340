// A point of a small function on the host, as the stopping rules see it.
#pragma once

#include <deque>
#include <functional>
#include <vector>

#include "objective/loss_noise.h"
#include "stopping/point_stats.h"
#include "vectors/lazy_vector.h"

namespace torchqn::test {

using Numbers = std::vector<double>;
using detail::lazy::Vector;

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kEpsilon = std::numeric_limits<double>::epsilon();

/// The `Vectors` of gradient_test.h.
class HostPoint : public detail::lazy::Space<> {
  std::deque<Numbers> memory_;

 public:
  HostPoint(double value, const Numbers& at, const Numbers& slopes)
      : Space{std::ssize(at)}, value(value), x(keep(at)), gradient(keep(slopes)) {}

  Vector<double> keep(const Numbers& numbers) {
    return {.first = memory_.emplace_back(numbers).data(), .stride = 1};
  }
  Vector<double> filled(double number) { return keep(Numbers(size, number)); }

  [[nodiscard]] auto free_gradient() const {
    return where(((x == lower) & (gradient > 0)) | ((x == upper) & (gradient < 0)), 0.0, gradient);
  }

  [[nodiscard]] detail::PointStats stats() const {
    return {.value = value,
            .optimality = largest(free_gradient()),
            .magnitude = largest(x),
            .noise = detail::loss_noise(std::abs(value), epsilon),
            .epsilon = epsilon,
            .has_zero_gradient = largest(gradient) == 0};
  }

  double value;
  double epsilon = kEpsilon;
  Vector<double> x;
  Vector<double> gradient;
  Vector<double> lower = filled(-kInfinity);
  Vector<double> upper = filled(kInfinity);
};

}  // namespace torchqn::test
