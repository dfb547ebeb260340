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
  std::vector<Node*> pending;
  std::unordered_set<const Node*> seen;
  const auto visit = [&](Node* node) {
    if (node != nullptr && seen.insert(node).second) {
      pending.push_back(node);
    }
  };
  for (const Tensor& tensor : tensors) {
    visit(tensor.defined() ? tensor.grad_fn().get() : nullptr);
  }
  while (!pending.empty()) {
    Node* node = pending.back();
    pending.pop_back();
    body(*node);
    for (const torch::autograd::Edge& edge : node->next_edges()) {
      visit(edge.function.get());
    }
  }
  return seen.size();
}

/// torch numbers its own, as in MulBackward0.
bool is_custom(const std::string& node_name) {
  return node_name.ends_with("Backward") || node_name.find("CppNode") != std::string::npos;
}

bool is_leaf(const Node& node) { return node.num_outputs() == 0; }

/// DDP's hooks are the post-hooks of leaves.
bool has_users_hooks(Node& node) {
  return !node.tensor_pre_hooks().empty() || !node.pre_hooks().empty() ||
         !node.retains_grad_hooks().empty() || node.tensor_post_acc_grad_hooks() != nullptr ||
         (!is_leaf(node) && !node.post_hooks().empty());
}

}  // namespace

bool has_gradient_reducer(const Layout& layout) {
  return std::ranges::any_of(layout.parameters(), [](const Parameter& parameter) {
    const auto accumulator = torch::autograd::impl::try_get_grad_accumulator(parameter.tensor);
    return accumulator && !accumulator->post_hooks().empty();
  });
}

bool has_accumulation_hooks(const Layout& layout) {
  return std::ranges::any_of(layout.parameters(), [](const Parameter& parameter) {
    return torch::autograd::impl::post_acc_grad_hooks(parameter.tensor) != nullptr;
  });
}

bool has_backward_hooks(const Layout& layout) {
  return has_gradient_reducer(layout) || has_accumulation_hooks(layout);
}

Interventions interventions_in(const Tensor& loss) {
  Interventions found;
  for_nodes(loss, [&](Node& node) {
    const std::string name = node.name();
    found.has_hooks |= has_users_hooks(node);
    found.has_custom_nodes |= is_custom(name);
    found.has_reentrant_checkpoint |= name == "CheckpointFunctionBackward";
  });
  return found;
}

struct HookPause::Paused {
  void exchange() {
    std::swap(tensor_hooks, node->tensor_pre_hooks());
    std::swap(pre_hooks, node->pre_hooks());
    std::swap(retains_grad_hooks, node->retains_grad_hooks());
    if (!is_leaf(*node)) {
      std::swap(post_hooks, node->post_hooks());
    }
  }

  template <class Hooks>
  using Own = std::remove_reference_t<Hooks>;
  Node* node;
  Own<decltype(node->tensor_pre_hooks())> tensor_hooks{};
  Own<decltype(node->pre_hooks())> pre_hooks{};
  Own<decltype(node->retains_grad_hooks())> retains_grad_hooks{};
  Own<decltype(node->post_hooks())> post_hooks{};
};

HookPause::HookPause(const Tensor& root) : root_(root) {
  for_nodes(root, [&](Node& node) {
    if (has_users_hooks(node)) {
      paused_.push_back({.node = &node});
    }
  });
  std::ranges::for_each(paused_, &Paused::exchange);
}

HookPause::~HookPause() { std::ranges::for_each(paused_, &Paused::exchange); }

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
    for_nodes(loss, [&](const Node& node) { has_custom_node |= is_custom(node.name()); });
  }
  return has_custom_node;
}

}  // namespace torchqn::detail
