#pragma once

#include "objective/workspace.h"
#include "stopping/newton_probe.h"

namespace torchqn::detail {

/// A bound on what is left to gain at a kink, or infinity if none is found.
///
/// No gradient is small at a minimum on a kink, but some mixture of those around it is (Wolfe
/// 1975). This collects gradients within `widths` of the workspace's current point, each from the
/// direction that the shortest mixture so far calls downhill.
double gain_at_kink(Workspace& workspace, const Tensor& widths, const NewtonProbeState& probe,
                    int64_t most_evaluations);

}  // namespace torchqn::detail
