// Directions that end within the box. A unit step along one reaches its end.
#pragma once

#include "model/bounds/free_variables.h"

namespace torchqn::detail {

/// That of L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995; Morales and Nocedal 2011): to the first
/// minimum of the model along the projected gradient, and on to its minimum over the variables left
/// free.
Direction bounded_direction(Workspace& workspace, const Point& origin, const History& history,
                            FreeVariables& free, double gamma);

/// A cautious step along the gradient, projected.
Direction projected_descent(Workspace& workspace, const Point& origin);

/// The workspace's direction, projected.
Direction project_direction(Workspace& workspace, const Point& origin);

}  // namespace torchqn::detail
