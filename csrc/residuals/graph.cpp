#include "residuals/graph.h"

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/Context.h>
#include <ATen/ops/empty.h>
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

std::vector<Tensor> gradients_at(const std::vector<Edge>& edges, TensorList outputs,
                                 TensorList seeds, bool create_graph) {
  // With no edges, the engine would run the whole graph.
  if (edges.empty()) {
    return {};
  }
  std::vector<Edge> roots(outputs.size());
  std::ranges::transform(outputs, roots.begin(), torch::autograd::impl::gradient_edge);
  return torch::autograd::Engine::get_default_engine().execute(
      roots, seeds.vec(), /*keep_graph=*/true, create_graph, /*accumulate_grad=*/false, edges);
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
  std::vector<Tensor> none;
  return gradients(output, seed, parameters, create_graph, {}, none);
}

std::vector<Tensor> Leaves::gradients(const Tensor& output, const Tensor& seed,
                                      const std::vector<Edge>& edges,
                                      std::vector<Tensor>& at_edges) const {
  return gradients(output, seed, all(), /*create_graph=*/false, edges, at_edges);
}

std::vector<Tensor> Leaves::gradients(const Tensor& output, const Tensor& seed,
                                      const std::vector<size_t>& parameters, bool create_graph,
                                      std::vector<Edge> edges,
                                      std::vector<Tensor>& at_edges) const {
  std::vector<Tensor> sums(parameters.size());
  if (!output.requires_grad() || parameters.empty()) {
    return sums;
  }
  const size_t first_leaf = edges.size();
  std::vector<size_t> owners;
  for (size_t i = 0; i < parameters.size(); ++i) {
    const Parameter& parameter = layout_.parameters()[parameters[i]];
    edges.push_back(torch::autograd::impl::gradient_edge(parameter.tensor));
    std::ranges::transform(parameter.aliases, std::back_inserter(edges),
                           torch::autograd::impl::gradient_edge);
    owners.resize(edges.size() - first_leaf, i);
  }
  const at::AutoGradMode grad_mode(create_graph);
  at_edges = gradients_at(edges, output, seed.to(output.options()), create_graph);
  for (size_t i = 0; i < owners.size(); ++i) {
    if (const Tensor own = std::move(at_edges[first_leaf + i]); own.defined()) {
      const Tensor dense = own.layout() == at::kStrided ? own : own.to_dense();
      const Tensor flat = real_view(dense).reshape({-1}).to(layout_.space().wide_options());
      Tensor& sum = sums[owners[i]];
      sum = sum.defined() ? sum.add(flat) : flat;
    }
  }
  at_edges.resize(first_leaf);
  return sums;
}

double product_epsilon(at::ScalarType dtype) {
  double epsilon = epsilon_of(dtype);
  if (c10::toRealValueType(dtype) != at::kFloat) {
    return epsilon;
  }
  for (const auto backend : {at::Float32Backend::CUDA, at::Float32Backend::MKLDNN}) {
    const auto allowed = at::globalContext().float32Precision(backend, at::Float32Op::MATMUL);
    if (allowed == at::Float32Precision::TF32 || allowed == at::Float32Precision::BF16) {
      // TF32 has the digits of float16.
      epsilon = std::max(
          epsilon, epsilon_of(allowed == at::Float32Precision::TF32 ? at::kHalf : at::kBFloat16));
    }
  }
  return epsilon;
}

Tensor random_like(const Tensor& tensor) {
  const Tensor uniform =
      at::empty(tensor.sizes(), at::kDouble).uniform_(-1, 1, at::detail::createCPUGenerator(0));
  return uniform.sign().add_(uniform).div_(2).to(tensor.scalar_type()).to(tensor.device());
}

}  // namespace torchqn::detail
