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

  /// Whether there is any. The search ends at the first.
  [[nodiscard]] bool reaches_any(const Edge& edge) const;
  /// The edges of some parameters and of their aliases.
  [[nodiscard]] std::vector<Edge> edges(const std::vector<size_t>& parameters) const;
  [[nodiscard]] int64_t values_in(const std::vector<size_t>& parameters) const;
  /// From the gradients at those edges to the parameters' values end to end, real and in the wide
  /// dtype, with zeros where there is none. With a `batch`, each has that first dimension.
  [[nodiscard]] Tensor joined(TensorList gradients, const std::vector<size_t>& parameters,
                              std::optional<int64_t> batch = std::nullopt) const;
  /// That of all parameters, from seeds at some roots.
  [[nodiscard]] Tensor gradient(const std::vector<Edge>& roots, TensorList seeds,
                                bool create_graph = false) const;
  /// The parameters themselves, in that form.
  [[nodiscard]] Tensor values() const;
  /// A vector in that form, as a view for each parameter.
  [[nodiscard]] std::vector<Tensor> split(const Tensor& vector) const;

 private:
  const Layout& layout_;
  std::unordered_map<const void*, size_t> indices_;
};

/// Some tensors that belong to no optimizer, as leaves.
class OwnLeaves {
 public:
  explicit OwnLeaves(TensorList tensors);

  [[nodiscard]] const Leaves& get() const { return leaves_; }

 private:
  TensorSet no_tensors_;
  Collectives alone_;
  Layout layout_;
  Leaves leaves_;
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
