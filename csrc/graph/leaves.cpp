#include "graph/leaves.h"

#include <ATen/ops/view_as_real.h>

#include <numeric>

#include "graph/backward.h"

namespace torchqn::detail {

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
  const auto found = indices_.find(leaf_at(edge).unsafeGetTensorImpl());
  return found == indices_.end() ? std::nullopt : std::optional(found->second);
}

std::vector<size_t> Leaves::behind(const Edge& edge) const {
  std::vector<size_t> found;
  walk_graph({edge}, [&](const Edge& own) {
    if (const auto index = parameter_at(own); index && std::ranges::count(found, *index) == 0) {
      found.insert(std::ranges::upper_bound(found, *index), *index);
    }
    return true;
  });
  return found;
}

std::vector<Edge> Leaves::edges(const std::vector<size_t>& parameters) const {
  std::vector<Edge> found;
  for (const size_t index : parameters) {
    const Parameter& parameter = layout_.parameters()[index];
    found.push_back(edge_of(parameter.tensor));
    std::ranges::transform(parameter.aliases, std::back_inserter(found), edge_of);
  }
  return found;
}

std::vector<Tensor> Leaves::flattened(TensorList gradients, const std::vector<size_t>& parameters,
                                      int64_t batch_dimensions) const {
  std::vector<Tensor> sums;
  const Tensor* next = gradients.begin();
  for (const size_t index : parameters) {
    const Parameter& parameter = layout_.parameters()[index];
    Tensor& sum = sums.emplace_back();
    for (size_t leaf = 0; leaf <= parameter.aliases.size(); ++leaf, ++next) {
      if (next->defined()) {
        const Tensor dense = next->layout() == at::kStrided ? *next : next->to_dense();
        const Tensor real = dense.is_complex() ? at::view_as_real(dense.resolve_conj()) : dense;
        std::vector<int64_t> shape = real.sizes().slice(0, batch_dimensions).vec();
        shape.push_back(parameter.size);
        const Tensor flat = real.reshape(shape).to(layout_.space().wide_options());
        sum = sum.defined() ? sum.add(flat) : flat;
      }
    }
  }
  return sums;
}

std::vector<Tensor> Leaves::gradients(const Tensor& output, const Tensor& seed,
                                      const std::vector<size_t>& parameters,
                                      bool create_graph) const {
  const at::AutoGradMode grad_mode(create_graph);
  return flattened(
      gradients_at(edges(parameters), {edge_of(output)}, seed.to(output.options()), create_graph),
      parameters);
}

TrainedGraph::TrainedGraph(std::vector<Edge> roots, const Leaves& leaves)
    : Graph(std::move(roots)) {
  for (const Edge& edge : nodes()) {
    is_trained_.push_back(leaves.parameter_at(edge).has_value() ||
                          std::ranges::any_of(edge.function->next_edges(),
                                              [&](const Edge& own) { return is_trained(own); }));
  }
}

}  // namespace torchqn::detail
