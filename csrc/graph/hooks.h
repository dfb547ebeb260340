// The hooks that users and DDP put on tensors and nodes.
#pragma once

#include <torchqn/api.h>

#include "graph/graph.h"
#include "vectors/layout.h"

namespace torchqn::detail {

/// Whether the parameters have the hooks by which DDP averages their gradients.
bool has_gradient_reducer(const Layout& layout);
/// Whether the user has hooks that run once a gradient is in `.grad`.
bool has_accumulation_hooks(const Layout& layout);

/// The nodes of a graph that have hooks other than DDP's.
std::vector<Edge> hooked_nodes(const Graph& graph);

/// Has new graphs make their own AccumulateGrad nodes for these leaves, until the returned function
/// is called. The old nodes keep their hooks, and the stream on which they were made.
TORCHQN_API std::function<void()> set_accumulators_aside(TensorList leaves);

/// While it lives, backward passes run none of the user's hooks on these nodes.
class HookPause {
 public:
  explicit HookPause(const std::vector<Edge>& nodes);
  HookPause(const HookPause&) = delete;
  HookPause& operator=(const HookPause&) = delete;
  ~HookPause();

 private:
  struct Paused;
  std::vector<Paused> paused_;
};

}  // namespace torchqn::detail
