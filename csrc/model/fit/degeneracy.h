#pragma once

#include "model/fit/fit_assessment.h"
#include "model/gauss_newton/linearized_loss.h"
#include "objective/workspace.h"

namespace torchqn::detail {

/// How the workspace's current point, where a run has ended, may be no solution. It may evaluate
/// other points, and leaves all as it was.
Degeneracy degeneracy_of(const LinearizedLoss& loss, Workspace& workspace);

}  // namespace torchqn::detail
