#pragma once

#include "graph/leaves.h"
#include "residuals/jacobian/rules/use.h"

namespace torchqn::detail {

/// The part of a block's graph that has rows, down to its uses.
struct BlockGraph {
  std::vector<Use> uses;
  /// Weights that the residuals depend on in a way that no use covers, each with the node that
  /// takes it.
  std::vector<std::pair<Edge, Edge>> uncovered;
  /// The number of elements in the tensors that have rows, and the number of those tensors.
  double size = 0;
  double nodes = 0;
  /// The coarsest rounding among them.
  double epsilon = 0;
};

/// Finds where the rows end. Any answer gives the right Jacobian, and a good one gives it fast.
class UseFinder {
 public:
  UseFinder(const Graph& graph, const Leaves& leaves);

  /// For residuals that are in the graph.
  [[nodiscard]] BlockGraph uses_below(const Tensor& residuals) const;

 private:
  [[nodiscard]] Role role_of(const Edge& edge) const;
  [[nodiscard]] Role role_from_operands(const Edge& edge) const;
  [[nodiscard]] bool is_like_a_parameter(const Edge& edge) const;
  /// Adds the uses at one node, and returns the operands that have rows.
  std::vector<Edge> add_uses_at(const Edge& edge, BlockGraph& found) const;

  const Graph& graph_;
  const Leaves& leaves_;
  /// For each node of the graph.
  std::vector<Role> roles_;
};

}  // namespace torchqn::detail
