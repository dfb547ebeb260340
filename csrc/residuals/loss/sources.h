#pragma once

#include "graph/graph.h"

namespace torchqn::detail {

/// Which tensors of a graph are functions of one other tensor alone, through local operations. In
/// `m - y * m.log()` with `m = z.exp()`, the source of the difference is m, and that of m is z.
/// An edge that is not valid stands for none.
class Sources {
 public:
  explicit Sources(const Graph& graph);

  /// The nearest tensor that this one is such a function of.
  [[nodiscard]] Edge source_of(const Edge& edge) const { return sources_[graph_.place_of(edge)]; }
  /// The last in that chain, which may be the tensor itself.
  [[nodiscard]] Edge origin_of(const Edge& edge) const;
  /// The first tensor that is in both chains, counting the two themselves.
  [[nodiscard]] Edge common_to(Edge first, Edge second) const;
  [[nodiscard]] Edge common_to_operands(const Node& node) const;

 private:
  const Graph& graph_;
  std::vector<Edge> sources_;
  std::vector<Edge> origins_;
};

}  // namespace torchqn::detail
