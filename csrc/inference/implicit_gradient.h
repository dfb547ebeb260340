// Gradients through the solutions of independent problems, by the implicit function theorem.
#pragma once

#include "graph/graph.h"

namespace torchqn::detail {

/// Each tensor has the problems first.
struct Solutions {
  /// A leaf, and the losses there with their graph from it and from all else that they depend on.
  Tensor x;
  Tensor losses;
  std::function<Tensor(const Tensor&)> losses_at;
  /// [problems, values], with their graphs.
  Tensor lower;
  Tensor upper;
  /// The problems whose runs have ended near a minimum. The others have another's point in `x`.
  Tensor has_ended;
  /// What the result is to hold.
  Tensor found_x;
  Tensor found_losses;
};

/// The found points and losses, with a graph. Its backward pass throws if a problem whose result is
/// used has no derivative.
std::pair<Tensor, Tensor> with_implicit_gradients(const Solutions& solutions);

}  // namespace torchqn::detail
