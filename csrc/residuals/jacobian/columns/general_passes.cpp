#include "residuals/jacobian/columns/general_passes.h"

#include <ATen/ops/ones_like.h>

#include "graph/backward.h"
#include "graph/giving_way.h"

namespace torchqn::detail {
namespace {

/// The gradients of each entry of [problems, entries], as [entries, problems, width]. `gradients`
/// maps a batch of seeds to a batch of problems times width values, or to an undefined tensor.
Tensor all_gradients(const GeneralPasses& passes, const Tensor& outputs, int64_t width,
                     const std::function<Tensor(const Tensor&)>& gradients) {
  const int64_t problems = outputs.size(0);
  const int64_t entries = outputs.size(1);
  const int64_t batch = passes.batch_for(Graph({edge_of(outputs)}).total_size() +
                                         static_cast<double>(entries + width));
  Tensor all = outputs.new_zeros({entries, problems, width});
  for (int64_t first = 0; first < entries; first += batch) {
    const Tensor seeds = outputs.new_zeros({std::min(batch, entries - first), problems, entries});
    seeds.diagonal(first, 0, 2).fill_(1);
    if (const Tensor found = gradients(seeds); found.defined()) {
      all.slice(0, first, first + batch).copy_(found.reshape({-1, problems, width}));
    }
  }
  return all;
}

}  // namespace

Tensor GeneralPasses::reverse_mode(const Tensor& rows) const {
  BatchedBackward backward(leaves.edges(parameters), edge_of(rows), poll);
  const auto gradients = [&](const Tensor& seeds) {
    return leaves.joined(backward(seeds), parameters, seeds.size(0));
  };
  return all_gradients(*this, rows, leaves.values_in(parameters) / rows.size(0), gradients)
      .permute({2, 1, 0});
}

Tensor GeneralPasses::forward_mode(const Tensor& rows) const try {
  // Any v would do, but some backward passes take its logarithm, as that of logcumsumexp does.
  const Tensor seed = at::ones_like(rows).requires_grad_();
  Tensor products;
  {
    const at::AutoGradMode enable_grad(true);
    products = leaves
                   .joined(gradients_at(leaves.edges(parameters), {edge_of(rows)}, seed,
                                        /*create_graph=*/true),
                           parameters)
                   .view({rows.size(0), -1})
                   .to(rows.options());
  }
  if (!products.requires_grad() || Graph({edge_of(products)}).lacks_derivative()) {
    return {};
  }
  BatchedBackward backward({edge_of(seed)}, edge_of(products), poll);
  return all_gradients(*this, products, rows.size(1),
                       [&](const Tensor& seeds) { return backward(seeds)[0]; });
} catch (const std::exception& error) {
  give_way(error);
  return {};
}

}  // namespace torchqn::detail
