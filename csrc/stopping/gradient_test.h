// Whether a gradient is small enough to show a minimum by itself. There is no torch in here.
//
// `Vectors` has a point's `x` and `gradient`; `free_gradient()`, which lacks the entries that a
// bound blocks; their `size`; and `largest` and `dot`, as in vectors/lazy_vector.h.
#pragma once

#include "stopping/point_stats.h"
#include "stopping/thresholds.h"

namespace torchqn::detail {

/// True if moving each parameter by `share` of its size, or of `most_size` if that is less, could
/// change the loss by all that is left of it. A loss that cannot be negative is then at its least.
template <class Vectors>
TORCHQN_ANYWHERE bool is_zero_within(const PointStats& point, const Vectors& v, double share,
                                     double most_size) {
  const double size = std::min(point.magnitude, most_size);
  const double loss = std::abs(point.value);
  // The first comparison follows from the second, and mostly saves its passes over the vectors.
  return loss <= share * size * point.optimality * static_cast<double>(v.size) &&
         loss <= share * v.dot(clamp_max(abs(v.x), size), abs(v.free_gradient()));
}

/// What the loss would gain, to first order, if one parameter changed by its own size or by 1. Over
/// the loss it is the relative gradient of Dennis and Schnabel (1983).
template <class Vectors>
TORCHQN_ANYWHERE double first_order_gain(const Vectors& v) {
  return v.largest(clamp_min(abs(v.x), 1.0) * v.free_gradient());
}

/// The default test, at the end of `step`. `scale` is that of the loss where the run began.
template <class Vectors>
TORCHQN_ANYWHERE bool passes_gradient_test(const PointStats& point, const Vectors& v,
                                           const auto& previous_gradient, const StepStats& step,
                                           double scale) {
  using namespace threshold;
  if (!(point.optimality <= kGradient * std::min(1.0, scale))) {
    return false;
  }
  if (is_zero_within(point, v, kRelativeGradient, 1)) {
    return true;
  }
  const double allowed = point.share_of_loss(kRelativeGradient);
  if (!(point.optimality <= allowed && first_order_gain(v) <= allowed)) {
    return false;
  }
  // A parameter whose natural size is huge, or one on a plateau, has a small gradient wherever it
  // is. It shows in that its gradient hardly changes while the others converge. Among n entries,
  // one changes n times less than is usual by mere chance.
  const auto gradient = v.free_gradient();
  const double gradient_to_change_ratio =
      v.largest(where(gradient == 0, 0.0, gradient / (v.gradient - previous_gradient))) /
      static_cast<double>(v.size);
  // An entry's own curvature is at least y_i^2 / s'y, which bounds what moving it alone can gain.
  const double gain =
      gradient_to_change_ratio * gradient_to_change_ratio * std::abs(step.curvature());
  return gradient_to_change_ratio <= kGradientToChangeRatio &&
         gain <= kRelativeGradient * std::abs(point.value);
}

}  // namespace torchqn::detail
