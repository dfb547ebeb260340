#include "graph/graph.h"

#include <c10/util/accumulate.h>
#include <torch/csrc/autograd/functions/accumulate_grad.h>

#include <queue>
#include <unordered_set>

namespace torchqn::detail {

Edge edge_of(const Tensor& tensor) {
  return tensor.defined() ? torch::autograd::impl::gradient_edge(tensor) : Edge();
}

std::vector<Edge> edges_of(TensorList tensors) {
  std::vector<Edge> edges(tensors.size());
  std::ranges::transform(tensors, edges.begin(), edge_of);
  return edges;
}

std::vector<int64_t> shape_at(const Edge& edge) {
  const Node& node = *edge.function;
  if (edge.input_nr >= node.num_inputs() || node.input_metadata(edge.input_nr).is_nested_tensor()) {
    return {-1};
  }
  std::vector<int64_t> shape;
  for (const c10::SymInt& length : node.input_metadata(edge.input_nr).shape_as_dim_vector()) {
    shape.push_back(length.maybe_as_int().value_or(1));
  }
  return shape;
}

int64_t size_at(const Edge& edge) {
  return std::max<int64_t>(0, c10::multiply_integers(shape_at(edge)));
}

at::ScalarType dtype_at(const Edge& edge) {
  return edge.function->input_metadata(edge.input_nr).options().dtype().toScalarType();
}

at::Device device_at(const Edge& edge) {
  return edge.function->input_metadata(edge.input_nr).device();
}

Tensor leaf_at(const Edge& edge) {
  const auto* leaf = dynamic_cast<const torch::autograd::AccumulateGrad*>(edge.function.get());
  return leaf == nullptr ? Tensor() : leaf->variable;
}

Tensor stand_in_for(const Edge& edge) {
  Tensor zeros = edge.function->input_metadata(edge.input_nr).zeros_like();
  torch::autograd::impl::set_gradient_edge(zeros, edge);
  return zeros;
}

void walk_graph(const std::vector<Edge>& roots, const std::function<bool(const Edge&)>& visit) {
  std::queue<Edge> pending;
  std::unordered_set<const void*> seen;
  const auto add = [&](const Edge& edge) {
    if (edge.is_valid() && seen.insert(edge.function.get()).second) {
      pending.push(edge);
    }
  };
  std::ranges::for_each(roots, add);
  for (; !pending.empty(); pending.pop()) {
    if (visit(pending.front())) {
      std::ranges::for_each(pending.front().function->next_edges(), add);
    }
  }
}

int64_t size_of_pass_at(const Edge& edge) {
  const Node& node = *edge.function;
  if (!is_operation(node, "Bmm") || !is(node, Kind::Linear)) {
    return size_at(edge);
  }
  // A batch of passes copies the constant factor of a batched product for each of them.
  const size_t shared = node.next_edge(0).is_valid() ? 1 : 2;
  return size_at(edge) + (size_at(edge) / std::max<int64_t>(1, shape_at(edge)[shared]) *
                          shape_at(only_operand(node))[3 - shared]);
}

Graph::Graph(std::vector<Edge> roots) {
  // Depth first, on a stack of its own, since an unrolled solver is deeper than the call stack.
  std::vector<Edge> pending = std::move(roots);
  std::unordered_set<const Node*> opened;
  while (!pending.empty()) {
    const Edge edge = pending.back();
    if (edge.is_valid() && opened.insert(edge.function.get()).second) {
      std::ranges::copy(edge.function->next_edges(), std::back_inserter(pending));
      continue;
    }
    pending.pop_back();
    if (edge.is_valid() && places_.emplace(edge.function.get(), nodes_.size()).second) {
      nodes_.emplace_back(edge.function, 0);
      total_size_ += static_cast<double>(size_of_pass_at(nodes_.back()));
    }
  }
}

bool Graph::has_custom_nodes() const {
  return std::ranges::any_of(nodes_, [](const Edge& own) { return is_custom(*own.function); });
}

bool Graph::has_reentrant_checkpoint() const {
  return std::ranges::any_of(
      nodes_, [](const Edge& own) { return own.function->name() == "CheckpointFunctionBackward"; });
}

bool Graph::lacks_derivative() const {
  return std::ranges::any_of(nodes_, [](const Edge& own) {
    const std::string name = own.function->name();
    return name == "torch::autograd::Error" || name == "torch::autograd::NotImplemented";
  });
}

}  // namespace torchqn::detail
