#include "graph/leaves.h"

#include <ATen/core/functional.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/view_as_real.h>
#include <ATen/ops/zeros.h>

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

bool Leaves::reaches_any(const Edge& edge) const {
  bool is_found = false;
  walk_graph({edge}, [&](const Edge& own) {
    is_found = is_found || parameter_at(own).has_value();
    return !is_found;
  });
  return is_found;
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

int64_t Leaves::values_in(const std::vector<size_t>& parameters) const {
  return std::transform_reduce(parameters.begin(), parameters.end(), int64_t{0}, std::plus(),
                               [&](size_t index) { return layout_.parameters()[index].size; });
}

Tensor Leaves::joined(TensorList gradients, const std::vector<size_t>& parameters,
                      std::optional<int64_t> batch) const {
  const at::TensorOptions wide = layout_.space().wide_options();
  std::vector<Tensor> sums;
  const Tensor* next = gradients.begin();
  for (const size_t index : parameters) {
    const Parameter& parameter = layout_.parameters()[index];
    const auto shape = batch ? std::vector{*batch, parameter.size} : std::vector{parameter.size};
    Tensor sum;
    for (size_t leaf = 0; leaf <= parameter.aliases.size(); ++leaf, ++next) {
      if (next->defined()) {
        const Tensor dense = next->layout() == at::kStrided ? *next : next->to_dense();
        const Tensor real = dense.is_complex() ? at::view_as_real(dense.resolve_conj()) : dense;
        const Tensor flat = real.reshape(shape).to(wide);
        sum = sum.defined() ? sum.add(flat) : flat;
      }
    }
    sums.push_back(sum.defined() ? sum : at::zeros(shape, wide));
  }
  if (sums.empty()) {
    return at::zeros({0}, wide);
  }
  return at::GradMode::is_enabled() && !batch ? joined_with_graph(sums) : at::cat(sums, -1);
}

Tensor Leaves::gradient(const std::vector<Edge>& roots, TensorList seeds, bool create_graph) const {
  const at::AutoGradMode grad_mode(create_graph);
  return joined(gradients_at(edges(all()), roots, seeds, create_graph), all());
}

Tensor Leaves::values() const {
  const at::NoGradGuard no_graph;
  std::vector<Tensor> tensors;
  for (const Parameter& parameter : layout_.parameters()) {
    tensors.push_back(parameter.tensor);
    tensors.resize(tensors.size() + parameter.aliases.size());
  }
  return joined(tensors, all());
}

std::vector<Tensor> Leaves::split(const Tensor& vector) const {
  std::vector<int64_t> sizes(layout_.parameters().size());
  std::ranges::transform(layout_.parameters(), sizes.begin(), &Parameter::size);
  return vector.split_with_sizes(sizes, -1);
}

OwnLeaves::OwnLeaves(TensorList tensors)
    : layout_(
          c10::fmap(tensors, [](const Tensor& own) { return Listed{.tensor = own, .shard = {}}; }),
          no_tensors_, alone_, /*counts=*/false),
      leaves_(layout_) {}

TrainedGraph::TrainedGraph(std::vector<Edge> roots, const Leaves& leaves)
    : Graph(std::move(roots)) {
  for (const Edge& edge : nodes()) {
    is_trained_.push_back(leaves.parameter_at(edge).has_value() ||
                          std::ranges::any_of(edge.function->next_edges(),
                                              [&](const Edge& own) { return is_trained(own); }));
  }
}

}  // namespace torchqn::detail
