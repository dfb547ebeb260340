#include "residuals/jacobian/general_jacobian.h"

#include <ATen/LegacyVmapMode.h>
#include <ATen/ops/_add_batch_dim.h>
#include <ATen/ops/_remove_batch_dim.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/zeros_like.h>
#include <c10/util/ScopeExit.h>
#include <torch/csrc/autograd/autograd.h>

#include "objective/autograd_graph.h"

namespace torchqn::detail {
namespace {

/// From a seed for a vector to its gradients by some inputs, each flat or undefined.
using Backward = std::function<std::vector<Tensor>(const Tensor&)>;

/// Writes the gradients of `seeds`, one to a row. Several go through the graph as a batch.
void write_rows(const Tensor& out, const Tensor& seeds, const Backward& backward,
                const std::vector<int64_t>& sizes) {
  const int64_t count = seeds.size(0);
  const int64_t level = count > 1 ? at::impl::VmapMode::increment_nesting() : 0;
  const auto leave_vmap = c10::make_scope_exit([&] {
    if (count > 1) {
      at::impl::VmapMode::decrement_nesting();
    }
  });
  const std::vector<Tensor> gradients =
      backward(count > 1 ? at::_add_batch_dim(seeds, 0, level) : seeds[0]);
  const std::vector<Tensor> targets = out.split_with_sizes(sizes, 1);
  for (size_t i = 0; i < targets.size(); ++i) {
    if (const Tensor& own = gradients[i]; own.defined()) {
      targets[i].copy_(count > 1 ? at::_remove_batch_dim(own, level, count, 0) : own);
    }
  }
}

/// The gradients of each entry of `vector`, as rows, for inputs of these sizes.
Tensor all_gradients(const Tensor& vector, const Backward& backward,
                     const std::vector<int64_t>& sizes, MemoryLimit memory,
                     const std::function<void()>& poll) {
  // A batch saves autograd's overhead for each node, and takes a copy of the graph for each seed.
  constexpr double kMostValues = 1U << 21U;
  constexpr double kLargestBatch = 64;
  const double for_a_seed = 1 + survey(vector).total_size +
                            static_cast<double>(vector.numel() + c10::sum_integers(sizes));
  auto batch = static_cast<int64_t>(
      std::clamp(std::min(kMostValues, memory.values_left()) / for_a_seed, 1.0, kLargestBatch));
  Tensor rows = vector.new_zeros({vector.numel(), c10::sum_integers(sizes)});
  for (int64_t first = 0; first < vector.numel();) {
    poll();
    const int64_t count = std::min(batch, vector.numel() - first);
    const Tensor seeds = vector.new_zeros({count, vector.numel()});
    seeds.diagonal(first).fill_(1);
    try {
      write_rows(rows.narrow(0, first, count), seeds, backward, sizes);
      first += count;
    } catch (const std::exception&) {
      // Not every operation can be batched. Any other error comes again without a batch.
      if (count == 1) {
        throw;
      }
      batch = 1;
    }
  }
  return rows;
}

}  // namespace

Tensor jacobian_by_rows(const Tensor& vector, const Leaves& leaves,
                        const std::vector<size_t>& parameters, MemoryLimit memory,
                        const std::function<void()>& poll) {
  std::vector<int64_t> sizes(parameters.size());
  std::ranges::transform(parameters, sizes.begin(),
                         [&](size_t index) { return leaves.layout().parameters()[index].size; });
  return all_gradients(
      vector, [&](const Tensor& seed) { return leaves.gradients(vector, seed, parameters); }, sizes,
      memory, poll);
}

Tensor jacobian_by_columns(const Tensor& vector, const Leaves& leaves,
                           const std::vector<size_t>& parameters, MemoryLimit memory,
                           const std::function<void()>& poll) try {
  // The graph of J'v is about as large as the vector's own.
  memory.reserve(survey(vector).total_size);
  const Tensor weights = at::zeros_like(vector).requires_grad_();
  Tensor products;
  {
    const at::AutoGradMode enable_grad(true);
    products = at::cat(leaves.gradients(vector, weights, parameters, /*create_graph=*/true));
  }
  if (!products.requires_grad()) {
    return {};
  }
  const auto backward = [&](const Tensor& seed) {
    return torch::autograd::grad({products}, {weights}, {seed}, /*retain_graph=*/true,
                                 /*create_graph=*/false, /*allow_unused=*/true);
  };
  return all_gradients(products, backward, {vector.numel()}, memory, poll).t();
} catch (const std::exception& error) {
  if (missing_derivative_in(error).empty()) {
    throw;
  }
  return {};
}

}  // namespace torchqn::detail
