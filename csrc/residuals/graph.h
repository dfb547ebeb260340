// Walks and partial backward passes over autograd's graph. None of this is a stable interface of
// torch's, so no other folder depends on it.
#pragma once

#include <torch/csrc/autograd/function.h>

#include <functional>
#include <optional>
#include <unordered_map>

#include "vectors/layout.h"

namespace torchqn::detail {

using torch::autograd::Edge;

/// Calls `visit(edge)` once for each node behind some tensors, in an order that depends only on the
/// shape of the graph. It goes on along the edges that `visit` returns.
void walk_graph(TensorList tensors, const std::function<std::vector<Edge>(const Edge&)>& visit);

/// The gradients that arrive at some edges, undefined where none does. The graph is kept.
std::vector<Tensor> gradients_at(const std::vector<Edge>& edges, TensorList outputs,
                                 TensorList seeds, bool create_graph = false);

/// The relative error of a matrix product in this dtype, which for float32 is that of TF32 or
/// bfloat16 if the user allows those.
double product_epsilon(at::ScalarType dtype);

/// Numbers with random signs and sizes between 1/2 and 1, which are the same at every call.
Tensor random_like(const Tensor& tensor);

/// The trained tensors, as leaves of the graph.
class Leaves {
 public:
  explicit Leaves(const Layout& layout);

  [[nodiscard]] const Layout& layout() const { return layout_; }
  /// The index of the parameter whose gradient an edge accumulates, if it is one of ours.
  [[nodiscard]] std::optional<size_t> parameter_at(const Edge& edge) const;

  /// seed' d(output) / d(parameter) for some parameters, as flat real vectors in the wide dtype.
  /// Those that the output does not depend on are undefined.
  [[nodiscard]] std::vector<Tensor> gradients(const Tensor& output, const Tensor& seed,
                                              const std::vector<size_t>& parameters,
                                              bool create_graph = false) const;
  /// The same for all parameters. That pass also replaces `at_edges` by the gradients at `edges`.
  [[nodiscard]] std::vector<Tensor> gradients(const Tensor& output, const Tensor& seed,
                                              const std::vector<Edge>& edges,
                                              std::vector<Tensor>& at_edges) const;
  [[nodiscard]] std::vector<size_t> all() const;

 private:
  [[nodiscard]] std::vector<Tensor> gradients(const Tensor& output, const Tensor& seed,
                                              const std::vector<size_t>& parameters,
                                              bool create_graph, std::vector<Edge> edges,
                                              std::vector<Tensor>& at_edges) const;

  const Layout& layout_;
  std::unordered_map<const void*, size_t> indices_;
};

}  // namespace torchqn::detail
