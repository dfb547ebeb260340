#include "graph/hooks.h"

namespace torchqn::detail {
namespace {

/// DDP's hooks are the post-hooks of leaves.
bool may_have_users_post_hooks(const Node& node) { return node.num_outputs() > 0; }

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

std::vector<Edge> hooked_nodes(const Graph& graph) {
  std::vector<Edge> found;
  std::ranges::copy_if(graph.nodes(), std::back_inserter(found), [](const Edge& edge) {
    Node& node = *edge.function;
    return !node.tensor_pre_hooks().empty() || !node.pre_hooks().empty() ||
           !node.retains_grad_hooks().empty() || node.tensor_post_acc_grad_hooks() != nullptr ||
           (may_have_users_post_hooks(node) && !node.post_hooks().empty());
  });
  return found;
}

std::function<void()> set_accumulators_aside(TensorList leaves) {
  namespace impl = torch::autograd::impl;
  // The kind of pointer to a node differs between torch's versions.
  using WeakNode = decltype(torch::autograd::AutogradMeta::grad_accumulator_);
  std::vector<std::pair<Tensor, WeakNode>> kept;
  for (const Tensor& leaf : leaves) {
    kept.emplace_back(leaf, impl::try_get_grad_accumulator(leaf));
    impl::set_grad_accumulator(leaf, WeakNode(decltype(Edge::function)()));
  }
  return [kept = std::move(kept)] {
    for (const auto& [leaf, node] : kept) {
      impl::set_grad_accumulator(leaf, node);
    }
  };
}

struct HookPause::Paused {
  void exchange() {
    Node& node = *edge.function;
    std::swap(tensor_hooks, node.tensor_pre_hooks());
    std::swap(pre_hooks, node.pre_hooks());
    std::swap(retains_grad_hooks, node.retains_grad_hooks());
    if (may_have_users_post_hooks(node)) {
      std::swap(post_hooks, node.post_hooks());
    }
  }

  Edge edge;
  std::remove_reference_t<decltype(edge.function->tensor_pre_hooks())> tensor_hooks{};
  std::remove_reference_t<decltype(edge.function->pre_hooks())> pre_hooks{};
  std::remove_reference_t<decltype(edge.function->retains_grad_hooks())> retains_grad_hooks{};
  std::remove_reference_t<decltype(edge.function->post_hooks())> post_hooks{};
};

HookPause::HookPause(const std::vector<Edge>& nodes) {
  for (const Edge& edge : nodes) {
    paused_.push_back({.edge = edge});
  }
  std::ranges::for_each(paused_, &Paused::exchange);
}

HookPause::~HookPause() { std::ranges::for_each(paused_, &Paused::exchange); }

}  // namespace torchqn::detail
