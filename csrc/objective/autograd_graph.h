// What autograd can and cannot do with the user's graph.
#pragma once

#include <string>

#include "vectors/layout.h"

namespace torchqn::detail {

/// Whether the parameters have the hooks by which DDP averages their gradients.
bool has_gradient_reducer(const Layout& layout);
/// Whether the user has hooks that run once a gradient is in `.grad`.
bool has_accumulation_hooks(const Layout& layout);
/// Whether something, such as DDP, acts on the parameters' gradients only during backward().
bool has_backward_hooks(const Layout& layout);

/// What in a graph can make backward() leave another gradient than the loss's own.
struct Interventions {
  /// Hooks on tensors, nodes or modules, other than DDP's.
  bool has_hooks = false;
  /// Functions with a backward of the user's, which may reach parameters that the graph lacks.
  bool has_custom_nodes = false;
  bool has_reentrant_checkpoint = false;
};
Interventions interventions_in(const Tensor& loss);

/// While it lives, backward passes through a graph run none of its hooks.
class HookPause {
 public:
  explicit HookPause(const Tensor& root);
  HookPause(const HookPause&) = delete;
  HookPause& operator=(const HookPause&) = delete;
  ~HookPause();

 private:
  struct Paused;
  Tensor root_;
  std::vector<Paused> paused_;
};

/// What torch said, if an error is its complaint that something has no second derivative, and
/// otherwise nothing.
std::string missing_derivative_in(const std::exception& error);
[[noreturn]] void refuse_autograd_products(const std::string& reason);

/// What a walk over the graph of some gradients finds.
struct GraphSurvey {
  /// Some node stands for a missing derivative. autograd skips such a node when no input lies
  /// behind it, and a product would silently lack a term.
  bool lacks_derivative = false;
  /// The number of elements in the graph's tensors.
  double mean_size = 0;
  double total_size = 0;
};
GraphSurvey survey(TensorList gradients);

/// A gradient with no graph of its own is constant, unless a custom function has cut that graph.
bool may_lack_curvature(const Tensor& loss, TensorList gradients);

}  // namespace torchqn::detail
