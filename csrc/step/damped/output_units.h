#pragma once

#include "model/gauss_newton/linearized_loss.h"

namespace torchqn::detail {

/// One decay suits all weights only if they have one size. But the last layer carries the units of
/// the targets, and must be as large as those. This gives a factor for each value's decay and
/// damping that takes those units out, as a vector of this rank. It is undefined if the targets are
/// not large. All ranks must ask together.
Tensor factors_for_output_units(const LinearizedLoss& loss, const Tensor& with_graph);

}  // namespace torchqn::detail
