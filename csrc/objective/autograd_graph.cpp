#include "objective/autograd_graph.h"

#include <torch/csrc/autograd/functions/basic_ops.h>

#include <algorithm>
#include <unordered_set>

namespace torchqn::detail {
namespace {

using torch::autograd::Node;

/// Calls `body(node)` once for each node behind some tensors, and returns how many there are.
template <class Body>
size_t for_nodes(TensorList tensors, const Body& body) {
  std::vector<const Node*> pending;
  std::unordered_set<const Node*> seen;
  const auto visit = [&](const Node* node) {
    if (node != nullptr && seen.insert(node).second) {
      pending.push_back(node);
    }
  };
  for (const Tensor& tensor : tensors) {
    visit(tensor.defined() ? tensor.grad_fn().get() : nullptr);
  }
  while (!pending.empty()) {
    const Node* node = pending.back();
    pending.pop_back();
    body(*node);
    for (const torch::autograd::Edge& edge : node->next_edges()) {
      visit(edge.function.get());
    }
  }
  return seen.size();
}

}  // namespace

bool has_gradient_reducer(const Layout& layout) {
  return std::ranges::any_of(layout.parameters(), [](const Parameter& parameter) {
    const auto accumulator = torch::autograd::impl::try_get_grad_accumulator(parameter.tensor);
    return accumulator && !accumulator->post_hooks().empty();
  });
}

bool has_backward_hooks(const Layout& layout) {
  return has_gradient_reducer(layout) ||
         std::ranges::any_of(layout.parameters(), [](const Parameter& parameter) {
           return torch::autograd::impl::post_acc_grad_hooks(parameter.tensor) != nullptr;
         });
}

std::string missing_derivative_in(const std::exception& error) {
  const std::string_view message = error.what();
  for (const char* phrase :
       {"not implemented", "double backward", "differentiate twice", "create_graph"}) {
    if (message.find(phrase) != std::string_view::npos) {
      return c10::str("torch said: ", message.substr(0, message.find('\n')));
    }
  }
  return {};
}

void refuse_autograd_products(const std::string& reason) {
  C10_THROW_ERROR(Error,
                  "the model has an operation with no second derivative, so autograd cannot give "
                  "Hessian products. Pass hvp='finite_difference'. " +
                      reason);
}

GraphSurvey survey(TensorList gradients) {
  GraphSurvey result;
  const size_t nodes = for_nodes(gradients, [&](const Node& node) {
    result.lacks_derivative |= dynamic_cast<const torch::autograd::Error*>(&node) != nullptr;
    if (node.num_inputs() > 0 && !node.input_metadata(0).is_nested_tensor()) {
      double size = 1;
      for (const c10::SymInt& length : node.input_metadata(0).shape_as_dim_vector()) {
        size *= static_cast<double>(length.maybe_as_int().value_or(1));
      }
      result.total_size += size;
    }
  });
  result.mean_size = result.total_size / static_cast<double>(std::max<size_t>(1, nodes));
  return result;
}

bool may_lack_curvature(const Tensor& loss, TensorList gradients) {
  bool has_custom_node = false;
  if (std::ranges::any_of(
          gradients, [](const Tensor& own) { return own.defined() && !own.requires_grad(); })) {
    for_nodes(loss, [&](const Node& node) {
      // torch numbers its own, as in MulBackward0.
      const std::string name = node.name();
      has_custom_node |= name.ends_with("Backward") || name.find("CppNode") != std::string::npos;
    });
  }
  return has_custom_node;
}

}  // namespace torchqn::detail
