// Backward passes that start and end anywhere in a graph. All of them keep it.
#pragma once

#include <map>

#include "graph/graph.h"

namespace torchqn::detail {

/// The gradients that arrive at some edges from `seeds` at the roots, undefined where none does.
/// An edge may be listed several times.
std::vector<Tensor> gradients_at(const std::vector<Edge>& edges, const std::vector<Edge>& roots,
                                 TensorList seeds, bool create_graph = false);

/// From seeds to gradients, of which some may be undefined.
using Backward = std::function<std::vector<Tensor>(TensorList)>;

/// Makes one pass for a whole batch, whose seeds and gradients have a further first dimension. That
/// saves autograd's overhead for each node. It throws if some operation cannot be batched.
std::vector<Tensor> backward_of_batch(const Backward& backward, TensorList seeds);

/// The same, but by a pass for each if the batch fails. It remembers that it has. `poll` is
/// called before each pass, and may throw.
class BatchedBackward {
 public:
  BatchedBackward(std::vector<Edge> edges, Edge root, std::function<void()> poll,
                  bool create_graph = false);

  [[nodiscard]] std::vector<Tensor> operator()(const Tensor& seeds);

 private:
  std::function<void()> poll_;
  Backward backward_;
  bool can_batch_ = true;
};

/// Vectors end to end. In a backward pass each gets a gradient in memory of its own: a slice could
/// begin at an odd offset, which the backward of `view_as_real` refuses.
Tensor joined_with_graph(TensorList vectors);
/// The same for the entries of any tensors, in one dtype.
Tensor joined_rows(TensorList tensors, at::TensorOptions options);

/// While it lives, torch's anomaly detection lets NaN pass.
class NanCheckPause {
 public:
  NanCheckPause();
  NanCheckPause(const NanCheckPause&) = delete;
  NanCheckPause& operator=(const NanCheckPause&) = delete;
  ~NanCheckPause();

 private:
  bool was_checking_;
};

/// What one node's backward returns for each operand, before autograd sums it to that operand's
/// shape.
std::vector<Tensor> backward_of_node(const Edge& output, const Tensor& gradient);
/// Whether that works. CopySlices stands for any write in place to a view, and runs only within
/// autograd's engine.
inline bool can_be_called(const Node& node) {
  return node.num_inputs() == 1 && !is_custom(node) && !node.name().ends_with("CopySlices");
}

/// A backward pass that is made one node at a time, and goes on only where its user says so.
class BackwardSweep {
 public:
  BackwardSweep(const Graph& graph, const Edge& root, const Tensor& seed) : graph_(graph) {
    arrive(root, seed);
  }

  /// A tensor with its whole gradient. It comes after all that use it.
  std::optional<std::pair<Edge, Tensor>> next();
  /// Hands that gradient on to the operands of the tensor's node.
  void pass_through(const Edge& edge, const Tensor& gradient);

 private:
  void arrive(const Edge& edge, const Tensor& gradient);

  const Graph& graph_;
  std::map<std::pair<size_t, uint32_t>, std::pair<Edge, Tensor>> pending_;
};

// ---- torch's errors, which have no types of their own

/// What torch said, if an error is its complaint that something has no second derivative, and
/// otherwise nothing.
std::string missing_derivative_in(const std::exception& error);
bool is_about_a_freed_graph(const std::exception& error);
/// Or one with a tensor that has been written to since.
bool is_about_an_outdated_graph(const std::exception& error);
/// A compiled model that has once run backward() without keeping its graph can never keep it.
bool is_about_donated_buffers(const std::exception& error);

}  // namespace torchqn::detail
