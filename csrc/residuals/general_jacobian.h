// The Jacobian of a vector by any parameters, as a dense matrix in the wide dtype. That can take
// long, so `poll` is called between the passes, and may throw to interrupt them.
#pragma once

#include "residuals/graph.h"

namespace torchqn::detail {

/// One backward pass for each entry of the vector.
Tensor jacobian_by_rows(const Tensor& vector, const Leaves& leaves,
                        const std::vector<size_t>& parameters, const std::function<void()>& poll);

/// One for each entry of the parameters, through the derivative of J'v in v. Undefined if the graph
/// has no second derivative.
Tensor jacobian_by_columns(const Tensor& vector, const Leaves& leaves,
                           const std::vector<size_t>& parameters,
                           const std::function<void()>& poll);

}  // namespace torchqn::detail
