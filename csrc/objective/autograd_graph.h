// What autograd can and cannot do with the user's graph.
#pragma once

#include <string>

#include "vectors/layout.h"

namespace torchqn::detail {

/// Whether the parameters have the hooks by which DDP averages their gradients.
bool has_gradient_reducer(const Layout& layout);
/// Whether something, such as DDP, acts on the parameters' gradients only during backward().
bool has_backward_hooks(const Layout& layout);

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
