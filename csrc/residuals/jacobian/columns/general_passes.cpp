#include "residuals/jacobian/columns/general_passes.h"

#include <ATen/ops/zeros_like.h>
#include <c10/util/accumulate.h>

#include "graph/backward.h"
#include "graph/giving_way.h"

namespace torchqn::detail {
namespace {

/// The gradients of each entry of `vector`, as rows. `gradients` maps seeds, one to a row, to a
/// matrix or an undefined tensor for each of these `sizes`.
Tensor all_gradients(const Tensor& vector,
                     const std::function<std::vector<Tensor>(const Tensor&)>& gradients,
                     const std::vector<int64_t>& sizes, const MemoryLimit& memory,
                     bool may_batch = true) {
  const int64_t columns = c10::sum_integers(sizes);
  const int64_t batch = may_batch ? memory.batch_for(Graph({edge_of(vector)}).total_size() +
                                                     static_cast<double>(vector.numel() + columns))
                                  : 1;
  Tensor rows = vector.new_zeros({vector.numel(), columns});
  for (int64_t first = 0; first < vector.numel(); first += batch) {
    const Tensor seeds =
        vector.new_zeros({std::min(batch, vector.numel() - first), vector.numel()});
    seeds.diagonal(first).fill_(1);
    const std::vector<Tensor> found = gradients(seeds);
    const std::vector<Tensor> targets =
        rows.narrow(0, first, seeds.size(0)).split_with_sizes(sizes, 1);
    for (size_t i = 0; i < targets.size(); ++i) {
      if (found[i].defined()) {
        targets[i].copy_(found[i]);
      }
    }
  }
  return rows;
}

}  // namespace

Tensor jacobian_by_rows(const Tensor& vector, const Leaves& leaves,
                        const std::vector<size_t>& parameters, const MemoryLimit& memory,
                        const std::function<void()>& poll, bool may_batch) {
  std::vector<int64_t> sizes(parameters.size());
  std::ranges::transform(parameters, sizes.begin(),
                         [&](size_t index) { return leaves.layout().parameters()[index].size; });
  BatchedBackward backward(leaves.edges(parameters), edge_of(vector), poll);
  return all_gradients(
      vector,
      [&](const Tensor& seeds) {
        return leaves.flattened(backward(seeds), parameters, /*batch_dimensions=*/1);
      },
      sizes, memory, may_batch);
}

Tensor jacobian_by_columns(const Tensor& vector, const Leaves& leaves,
                           const std::vector<size_t>& parameters, MemoryLimit memory,
                           const std::function<void()>& poll) try {
  // The graph of J'v is about as large as the vector's own.
  memory.reserve(Graph({edge_of(vector)}).total_size());
  const Tensor weights = at::zeros_like(vector).requires_grad_();
  const Tensor products =
      joined_with_graph(leaves.gradients(vector, weights, parameters, /*create_graph=*/true));
  if (!products.requires_grad()) {
    return {};
  }
  BatchedBackward backward({edge_of(weights)}, edge_of(products), poll);
  return all_gradients(products, std::ref(backward), {vector.numel()}, memory).t();
} catch (const std::exception& error) {
  give_way(error);
  return {};
}

}  // namespace torchqn::detail
