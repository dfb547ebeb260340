// The sources form a forest, with an edge from each tensor to the nearest one that it is a local
// function of. A node with several operands has one only if their chains meet, and it is the place
// where they do. Nodes come after their operands, so one pass finds all, and two chains are merged
// by always stepping back along the later.
#include "residuals/loss/sources.h"

namespace torchqn::detail {

Sources::Sources(const Graph& graph)
    : graph_(graph), sources_(graph.nodes().size()), origins_(sources_.size()) {
  for (const Edge& edge : graph.nodes()) {
    const Node& node = *edge.function;
    // A tensor that spreads fewer values over the points, or reads a parameter, is the model's.
    const bool has_full_operand = std::ranges::any_of(node.next_edges(), [&](const Edge& own) {
      return own.is_valid() && size_at(own) >= size_at(edge) &&
             !(leaf_at(own).defined() && is(node, Kind::Linear));
    });
    if (const Edge source =
            has_full_operand && is(node, Kind::Local) ? common_to_operands(node) : Edge();
        source.is_valid()) {
      sources_[graph.place_of(edge)] = source;
      origins_[graph.place_of(edge)] = origin_of(source);
    }
  }
}

Edge Sources::origin_of(const Edge& edge) const {
  const Edge& origin = origins_[graph_.place_of(edge)];
  return origin.is_valid() ? origin : edge;
}

Edge Sources::common_to(Edge first, Edge second) const {
  if (origin_of(first) != origin_of(second)) {
    return {};
  }
  while (first != second) {
    Edge& later = graph_.place_of(first) > graph_.place_of(second) ? first : second;
    later = source_of(later);
  }
  return first;
}

Edge Sources::common_to_operands(const Node& node) const {
  std::optional<Edge> common;
  for (const Edge& operand : node.next_edges()) {
    if (operand.is_valid() && (!common || common->is_valid())) {
      common = common_to(common.value_or(operand), operand);
    }
  }
  return common.value_or(Edge());
}

}  // namespace torchqn::detail
