#pragma once

#include "residuals/jacobian/layers/weight_rows.h"

namespace torchqn::detail {

/// From a block's Jacobian by its weights to that by the parameters. It leaves out the parameters
/// that are `skipped`, and gives at most one part for each of the others.
std::vector<JacobianPart> parts_by_parameters(const std::vector<WeightRows>& weights,
                                              int64_t first_row, const Leaves& leaves,
                                              const std::vector<bool>& skipped, MemoryLimit& memory,
                                              const std::function<void()>& poll);

}  // namespace torchqn::detail
