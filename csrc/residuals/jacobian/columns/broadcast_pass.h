#pragma once

#include <map>

#include "residuals/jacobian/columns/arrangement.h"
#include "residuals/jacobian/columns/problem_graph.h"

namespace torchqn::detail {

/// What the pass learns of a graph, which holds for all with the same signature.
struct BroadcastMemory {
  /// For a selection, by its node and output: which of a problem's values each of its own is.
  std::map<std::pair<size_t, uint32_t>, std::vector<std::vector<int64_t>>> picks;
  /// Whether some coefficient needed a backward pass, since it is not computed entry by entry. It
  /// may then mix the problems, which only a check at each point can show.
  bool has_opaque_coefficient = false;
};

/// Every problem's Jacobian from one backward pass. Empty unless the parameters, or whatever is
/// computed from them alone, are broadcast over the points.
std::optional<Columns> broadcast_pass(const ProblemGraph& graph, const Arrangement& arrangement,
                                      BroadcastMemory& memory);

}  // namespace torchqn::detail
