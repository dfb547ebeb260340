#pragma once

#include "model/history.h"

namespace torchqn::detail {

/// The direction of L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995; Morales and Nocedal 2011): to the
/// generalised Cauchy point, and on to the model's minimum over the variables that are free there.
Direction bounded_direction(Workspace& workspace, const Point& origin, const History& history,
                            double gamma);

/// The same for a model with no pairs.
Direction projected_descent(Workspace& workspace, const Point& origin);

/// Writes the direction from the origin to a point in the box.
Direction head_for(Workspace& workspace, const Point& origin, const Tensor& target);

}  // namespace torchqn::detail
