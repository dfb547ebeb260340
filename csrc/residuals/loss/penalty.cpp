#include "residuals/loss/penalty.h"

#include <unordered_set>

namespace torchqn::detail {

bool is_measurement(const Tensor& penalty) {
  bool has_constant = false;
  walk_graph({edge_of(penalty)}, [&](const Edge& edge) {
    has_constant |= is(*edge.function, Kind::Addition);
    return true;
  });
  return has_constant;
}

bool is_penalty(const Tensor& residual, const Leaves& leaves) {
  bool is_entrywise = true;
  int64_t entries = 0;
  int64_t unshared_edges = 1;
  std::unordered_set<size_t> parameters;
  walk_graph({edge_of(residual)}, [&](const Edge& edge) {
    const Node& node = *edge.function;
    const auto inputs = std::ranges::count_if(node.next_edges(), &Edge::is_valid);
    unshared_edges += inputs - 1;
    if (const auto parameter = leaves.parameter_at(edge)) {
      entries += leaves.layout().parameters()[*parameter].size;
      is_entrywise &= parameters.insert(*parameter).second;
    } else {
      // Each of these maps every entry of its operands to just one of its own.
      const bool keeps_entries =
          is(node, Kind::View) ||
          (is(node, Kind::Linear) && is(node, Kind::Entrywise) && !is(node, Kind::Kink));
      is_entrywise &= is(node, Kind::Join) || (inputs == 1 && keeps_entries);
    }
    return is_entrywise;
  });
  // The graph is a tree if it has as many edges as nodes, and then no entry is used twice.
  return is_entrywise && unshared_edges == 0 && entries == residual.numel();
}

}  // namespace torchqn::detail
