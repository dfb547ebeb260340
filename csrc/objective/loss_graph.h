// How the Gauss-Newton methods evaluate a closure: they keep the loss's graph, and take its
// gradient only if the point is accepted.
#pragma once

#include "graph/graph.h"
#include "objective/closure.h"

namespace torchqn::detail {

struct ReadLoss;

/// A loss whose graph is whole, unless its Jacobian is to come from differences.
struct LossGraph {
  Tensor loss;
  /// If the closure returned residuals, the loss is the sum of their squares.
  std::vector<Tensor> residuals;
  /// Whether the closure returned one value in a tensor that has dimensions. It is read as a loss.
  bool may_be_a_residual = false;
  /// Whether this was the first call of a step.
  bool is_first = false;
  bool is_without_graph = false;
  /// What a GradientSource has found of its squares and their Jacobian, so that nobody looks twice.
  std::shared_ptr<ReadLoss> read = nullptr;
  /// These two come with the gradient. `held` is as in GradientChanges, or empty.
  std::vector<Edge> hooked_nodes = {};
  std::vector<Tensor> held = {};
};

/// Calls the closure, which may return residuals, and takes no gradient.
Closure::Result evaluate_loss_graph(const Closure& closure, bool is_first, bool needs_graph = true);
/// Adds the gradient to the result of that, and leaves it in `.grad`.
Closure::Result with_gradients(const Closure& closure, LossGraph graph);

}  // namespace torchqn::detail
