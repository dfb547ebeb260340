#pragma once

#include "residuals/jacobian/columns/arrangement.h"
#include "residuals/jacobian/columns/problem_graph.h"

namespace torchqn::detail {

/// Every problem's Jacobian from one backward pass. Empty unless the parameters, or whatever is
/// computed from them alone, are broadcast over the points. It adds to `dependencies`.
std::optional<Columns> broadcast_pass(const ProblemGraph& graph, const Arrangement& arrangement,
                                      ProblemGraph::Dependencies& dependencies);

}  // namespace torchqn::detail
