#include "residuals/graph.h"

#include <torch/csrc/autograd/autograd.h>
#include <torch/csrc/autograd/engine.h>
#include <torch/csrc/autograd/functions/accumulate_grad.h>

#include <numeric>
#include <queue>
#include <unordered_set>

namespace torchqn::detail {

void walk_graph(TensorList tensors, const std::function<std::vector<Edge>(const Edge&)>& visit) {
  std::queue<Edge> pending;
  std::unordered_set<const void*> seen;
  const auto add = [&](const Edge& edge) {
    if (edge.is_valid() && seen.insert(edge.function.get()).second) {
      pending.push(edge);
    }
  };
  for (const Tensor& tensor : tensors) {
    add(torch::autograd::impl::gradient_edge(tensor));
  }
  for (; !pending.empty(); pending.pop()) {
    std::ranges::for_each(visit(pending.front()), add);
  }
}

std::vector<Tensor> gradients_at(const std::vector<Edge>& edges, const Tensor& output,
                                 const Tensor& seed) {
  // With no edges, the engine would run the whole graph.
  return edges.empty() ? std::vector<Tensor>()
                       : torch::autograd::Engine::get_default_engine().execute(
                             {torch::autograd::impl::gradient_edge(output)}, {seed},
                             /*keep_graph=*/true, /*create_graph=*/false,
                             /*accumulate_grad=*/false, edges);
}

Leaves::Leaves(const Layout& layout) : layout_(layout) {
  for (const size_t index : all()) {
    const Parameter& parameter = layout.parameters()[index];
    indices_[parameter.tensor.unsafeGetTensorImpl()] = index;
    for (const Tensor& alias : parameter.aliases) {
      indices_[alias.unsafeGetTensorImpl()] = index;
    }
  }
}

std::vector<size_t> Leaves::all() const {
  std::vector<size_t> indices(layout_.parameters().size());
  std::iota(indices.begin(), indices.end(), 0);
  return indices;
}

std::optional<size_t> Leaves::parameter_at(const Edge& edge) const {
  const auto* leaf = dynamic_cast<const torch::autograd::AccumulateGrad*>(edge.function.get());
  const auto found =
      leaf == nullptr ? indices_.end() : indices_.find(leaf->variable.unsafeGetTensorImpl());
  return found == indices_.end() ? std::nullopt : std::optional(found->second);
}

std::vector<Tensor> Leaves::gradients(const Tensor& output, const Tensor& seed,
                                      const std::vector<size_t>& parameters,
                                      bool create_graph) const {
  std::vector<Tensor> sums(parameters.size());
  if (!output.requires_grad() || parameters.empty()) {
    return sums;
  }
  std::vector<Tensor> leaves;
  std::vector<size_t> owners;
  for (size_t i = 0; i < parameters.size(); ++i) {
    const Parameter& parameter = layout_.parameters()[parameters[i]];
    leaves.push_back(parameter.tensor);
    leaves.insert(leaves.end(), parameter.aliases.begin(), parameter.aliases.end());
    owners.resize(leaves.size(), i);
  }
  const at::AutoGradMode grad_mode(create_graph);
  const std::vector<Tensor> of_leaves =
      torch::autograd::grad({output}, leaves, {seed.to(output.options())}, /*retain_graph=*/true,
                            create_graph, /*allow_unused=*/true);
  for (size_t i = 0; i < of_leaves.size(); ++i) {
    if (const Tensor& own = of_leaves[i]; own.defined()) {
      const Tensor dense = own.layout() == at::kStrided ? own : own.to_dense();
      const Tensor flat = real_view(dense).reshape({-1}).to(layout_.space().wide_options());
      Tensor& sum = sums[owners[i]];
      sum = sum.defined() ? sum.add(flat) : flat;
    }
  }
  return sums;
}

}  // namespace torchqn::detail
