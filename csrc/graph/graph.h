// Autograd's graph, as far as it can be read without running it.
//
// A node stands for one operation of the forward pass, and an edge for one of its results. A node's
// `next_edges()` lead to its operands, in the order of the operation's arguments. An operand that
// needs no gradient has an edge that is not valid.
#pragma once

#include <torch/csrc/autograd/function.h>

#include <functional>
#include <string>
#include <unordered_map>

#include "graph/node_kinds.h"

namespace torchqn::detail {

using at::Tensor;
using at::TensorList;

Edge edge_of(const Tensor& tensor);
std::vector<Edge> edges_of(TensorList tensors);

/// Of the tensor that an edge stands for. A nested tensor has the shape [-1].
std::vector<int64_t> shape_at(const Edge& edge);
int64_t size_at(const Edge& edge);
/// The values that a backward pass takes there.
int64_t size_of_pass_at(const Edge& edge);
at::ScalarType dtype_at(const Edge& edge);
at::Device device_at(const Edge& edge);
/// The tensor itself if it is a leaf, and otherwise undefined.
Tensor leaf_at(const Edge& edge);
/// Zeros with the shape and the graph of that tensor, whose values the graph may not have kept.
Tensor stand_in_for(const Edge& edge);

/// Calls `visit(edge)` once for each node behind some roots, nearest first, in an order that
/// depends only on the shape of the graph. It goes on to a node's operands if `visit` returns true.
void walk_graph(const std::vector<Edge>& roots, const std::function<bool(const Edge&)>& visit);

/// All nodes behind some roots, from one walk. It keeps them alive.
class Graph {
 public:
  explicit Graph(std::vector<Edge> roots);

  /// An edge into each node. A node comes after all of its operands.
  [[nodiscard]] const std::vector<Edge>& nodes() const { return nodes_; }
  [[nodiscard]] size_t place_of(const Edge& edge) const { return places_.at(edge.function.get()); }

  /// The number of elements in the graph's tensors.
  [[nodiscard]] double total_size() const { return total_size_; }
  [[nodiscard]] double mean_size() const {
    return total_size_ / static_cast<double>(std::max<size_t>(1, nodes_.size()));
  }

  [[nodiscard]] bool has_custom_nodes() const;
  /// It runs its layers again inside its backward, so their parameters are not in the graph.
  [[nodiscard]] bool has_reentrant_checkpoint() const;
  /// Whether some node stands for a missing derivative. autograd skips such a node when no input
  /// lies behind it, and a product would silently lack a term.
  [[nodiscard]] bool lacks_derivative() const;

 private:
  std::vector<Edge> nodes_;
  std::unordered_map<const Node*, size_t> places_;
  double total_size_ = 0;
};

}  // namespace torchqn::detail
