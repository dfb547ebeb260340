#include "loop/evidence.h"

#include <ATen/TensorOperators.h>

#include <algorithm>

namespace torchqn::detail {
namespace {

constexpr double kRelativeGradient = 1e-6;

/// A parameter whose natural size is huge, or one on a plateau, has a small gradient wherever it
/// is. It shows in that its gradient hardly changes while the others converge.
bool every_entry_has_responded(const Objective& objective, const Point& point,
                               const Point& previous, double curvature) {
  const VectorSpace& space = objective.layout().space();
  const Tensor gradient = free_gradient(objective, point);
  const Tensor ratios = point.gradient - previous.gradient;
  // Among n entries, one changes n times less than is usual by mere chance.
  const double inertia =
      space.largest(ratios.div_(gradient).reciprocal_().masked_fill_(gradient == 0, 0)) /
      static_cast<double>(space.shape().whole_size);
  // An entry's own curvature is at least y_i^2 / s'y, which bounds what moving it alone can gain.
  constexpr double kMostInertia = 100;
  return inertia <= kMostInertia &&
         inertia * inertia * std::abs(curvature) <= kRelativeGradient * std::abs(point.value);
}

}  // namespace

Tensor free_gradient(const Objective& objective, const Point& point) {
  const Box* box = objective.box();
  return box == nullptr ? point.gradient : box->projected_gradient(point.x, point.gradient);
}

double first_order_gain(const Objective& objective, const Point& point) {
  return objective.layout().space().largest(
      point.x.abs().clamp_min_(1).mul_(free_gradient(objective, point)));
}

bool is_zero_within(const Objective& objective, const Point& point, double share,
                    double most_size) {
  const VectorSpace& space = objective.layout().space();
  const double upper_bound = std::min(point.magnitude, most_size) * point.summary.norm() *
                             std::sqrt(static_cast<double>(space.shape().whole_size));
  if (std::abs(point.value) > share * upper_bound) {
    return false;
  }
  const Tensor sizes = point.x.abs().clamp_max_(std::min(point.magnitude, most_size));
  return std::abs(point.value) <=
         share * space.dots(sizes, free_gradient(objective, point).abs()).at(0, 0);
}

bool is_stationary(const Objective& objective, const Point& point, const Point& previous,
                   double curvature) {
  const double allowed = kRelativeGradient * std::min(1.0, std::abs(point.value));
  return is_zero_within(objective, point, kRelativeGradient, /*most_size=*/1) ||
         (point.optimality <= allowed && first_order_gain(objective, point) <= allowed &&
          every_entry_has_responded(objective, point, previous, curvature));
}

}  // namespace torchqn::detail
