// Squares of the parameters themselves. They need no rows of J.
#pragma once

#include "graph/leaves.h"

namespace torchqn::detail {

/// Whether each entry of a residual is a multiple of a parameter's entry of its own, plus a
/// constant. Its Gauss-Newton matrix is then diagonal.
bool is_penalty(const Tensor& residual, const Leaves& leaves);
/// Whether such a residual has that constant, and so compares the parameters with measured values.
bool is_measurement(const Tensor& penalty);

}  // namespace torchqn::detail
