#pragma once

#include <optional>

#include "graph/graph.h"
#include "vectors/layout.h"

namespace torchqn::detail {

/// The trained tensors, as leaves of the graph.
class Leaves {
 public:
  explicit Leaves(const Layout& layout);

  [[nodiscard]] const Layout& layout() const { return layout_; }
  [[nodiscard]] std::vector<size_t> all() const;
  /// The index of the parameter whose gradient an edge accumulates, if it is one of ours.
  [[nodiscard]] std::optional<size_t> parameter_at(const Edge& edge) const;
  /// The parameters that the tensor at an edge is computed from, in order.
  [[nodiscard]] std::vector<size_t> behind(const Edge& edge) const;

  /// The edges of some parameters and of their aliases.
  [[nodiscard]] std::vector<Edge> edges(const std::vector<size_t>& parameters) const;
  /// From the gradients at those edges to one for each parameter, real and in the wide dtype. Each
  /// is flat after its first `batch_dimensions`, or undefined.
  [[nodiscard]] std::vector<Tensor> flattened(TensorList gradients,
                                              const std::vector<size_t>& parameters,
                                              int64_t batch_dimensions = 0) const;
  /// seed' d(output) / d(parameter), in that form.
  [[nodiscard]] std::vector<Tensor> gradients(const Tensor& output, const Tensor& seed,
                                              const std::vector<size_t>& parameters,
                                              bool create_graph = false) const;

 private:
  const Layout& layout_;
  std::unordered_map<const void*, size_t> indices_;
};

/// A graph that knows which of its tensors are computed from the parameters.
class TrainedGraph : public Graph {
 public:
  TrainedGraph(std::vector<Edge> roots, const Leaves& leaves);

  [[nodiscard]] bool is_trained(const Edge& edge) const {
    return edge.is_valid() && is_trained_[place_of(edge)];
  }

 private:
  std::vector<bool> is_trained_;
};

}  // namespace torchqn::detail
