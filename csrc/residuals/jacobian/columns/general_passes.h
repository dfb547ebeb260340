// The Jacobian of a vector by any parameters, as a dense matrix in the wide dtype. That can take
// long, so `poll` is called between the passes, and may throw to interrupt them. The matrix must
// already be counted in `memory`, and the passes keep to what is left.
#pragma once

#include "graph/leaves.h"
#include "residuals/jacobian/memory_limit.h"

namespace torchqn::detail {

/// One backward pass for each entry of the vector.
Tensor jacobian_by_rows(const Tensor& vector, const Leaves& leaves,
                        const std::vector<size_t>& parameters, const MemoryLimit& memory,
                        const std::function<void()>& poll, bool may_batch);

/// One for each entry of the parameters, through the derivative of J'v in v. Undefined if the graph
/// has no second derivative.
Tensor jacobian_by_columns(const Tensor& vector, const Leaves& leaves,
                           const std::vector<size_t>& parameters, MemoryLimit memory,
                           const std::function<void()>& poll);

}  // namespace torchqn::detail
