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

inline PointStats stats_of(const Objective& objective, const Point& point) {
  return {.value = point.value,
          .optimality = point.optimality,
          .magnitude = point.magnitude,
          .noise = objective.noise(point),
          .epsilon = objective.layout().epsilon()};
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
