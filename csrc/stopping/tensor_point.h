// An optimizer's point as the stopping rules see it. The includes are the operations that those
// rules find by argument-dependent lookup.
#pragma once

#include <ATen/TensorOperators.h>
#include <ATen/ops/abs.h>
#include <ATen/ops/addcmul.h>
#include <ATen/ops/clamp_max.h>
#include <ATen/ops/clamp_min.h>
#include <ATen/ops/log.h>
#include <ATen/ops/nan_to_num.h>
#include <ATen/ops/reciprocal.h>
#include <ATen/ops/sqrt.h>
#include <ATen/ops/where.h>

#include "objective/objective.h"
#include "stopping/point_stats.h"

namespace torchqn::detail {

/// For judging the parameters whose machine epsilon is at most `epsilon`. The rounding of coarser
/// ones is no excuse for them.
inline PointStats stats_of(const Objective& objective, const Point& point, double epsilon) {
  return {.value = point.value,
          .optimality = point.optimality,
          .magnitude = point.magnitude,
          .noise = epsilon < point.precision.epsilon() ? objective.arithmetic_noise(point)
                                                       : objective.noise(point),
          .epsilon = epsilon,
          .has_zero_gradient = point.summary.largest() == 0};
}

inline PointStats stats_of(const Objective& objective, const Point& point) {
  return stats_of(objective, point, point.precision.epsilon());
}

/// The `Vectors` of gradient_test.h.
struct TensorPoint {
  TensorPoint(const Objective& objective, const Point& point)
      : space(objective.layout().space()),
        box(objective.box()),
        x(point.x),
        gradient(point.gradient) {}

  [[nodiscard]] Tensor free_gradient() const {
    return box == nullptr ? gradient : box->projected_gradient(x, gradient);
  }
  [[nodiscard]] double largest(const Tensor& a) const { return space.largest(a); }
  [[nodiscard]] double dot(const Tensor& a, const Tensor& b) const {
    return space.dots(a, b).at(0, 0);
  }

  const VectorSpace& space;
  const Box* box;
  const Tensor& x;
  const Tensor& gradient;
  int64_t size = space.shape().whole_size;
};

}  // namespace torchqn::detail
