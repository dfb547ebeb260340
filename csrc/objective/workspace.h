#pragma once

#include "objective/hessian.h"
#include "objective/objective.h"

namespace torchqn::detail {

/// What the parts of a method share while they work on an iteration.
struct Workspace {
  Workspace(const Layout& layout, Report& report)
      : space(layout.space()),
        report(report),
        objective(layout, report),
        hessian(objective, report),
        callback_collectives(space.collectives()) {}

  /// The Hessian at `origin` times `direction`, computed at most once for each direction.
  const Tensor& curvature_along_direction(const Point& origin) {
    if (!has_direction_product) {
      hessian.multiply(origin, direction, {&direction_product, 1});
      has_direction_product = true;
    }
    return direction_product;
  }

  const VectorSpace& space;
  Report& report;
  Objective objective;
  Hessian hessian;
  CollectiveCounter callback_collectives;

  /// The last accepted point.
  Point current;
  /// The point being tried. Once it is accepted the two change places.
  Point trial;
  Tensor direction;
  Tensor direction_product;
  bool has_direction_product = false;
};

}  // namespace torchqn::detail
