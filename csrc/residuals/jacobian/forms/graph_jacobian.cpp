#include "residuals/jacobian/forms/graph_jacobian.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/zeros_like.h>
#include <ATen/record_function.h>

#include "graph/backward.h"
#include "graph/giving_way.h"
#include "graph/hooks.h"
#include "residuals/probes.h"

namespace torchqn::detail {
namespace {

/// A linear function of a vector, applied at a size that a narrow dtype can hold.
Tensor at_unit_size(const Tensor& vector, const std::function<Tensor(const Tensor&)>& function) {
  const Tensor size = vector.abs().max().clamp_min_(std::numeric_limits<double>::min());
  return function(vector / size) * size;
}

}  // namespace

std::shared_ptr<const GraphJacobian> GraphJacobian::of(const Tensor& residuals,
                                                       const Tensor& factors, const Tensor& held,
                                                       const Leaves& leaves, double epsilon) try {
  auto products = std::make_shared<const GraphJacobian>(residuals, factors, held, leaves);
  if (!products->weighted_rows_.requires_grad()) {
    return nullptr;
  }
  // A second derivative can be wrong in silence, and then w'(Jv) is not (J'w)'v. Each parameter has
  // an equal part in these sums, whatever its units.
  const Tensor weights = random_like(factors);
  const Tensor back = products->transposed_times(weights);
  std::vector<Tensor> pieces = leaves.split(back);
  for (Tensor& own : pieces) {
    own = own / own.dot(own)
                    .clamp_min_(epsilon * back.dot(back))
                    .clamp_min_(std::numeric_limits<double>::min());
  }
  const Tensor vector = at::cat(pieces);
  const Tensor image = products->times(vector);
  const Tensor error = (weights.dot(image) - back.dot(vector)).abs();
  const Tensor is_right = error <= std::sqrt(epsilon) * (image.norm() + back.dot(vector));
  return is_right.item<bool>() ? products : nullptr;
} catch (const std::exception& error) {
  give_way(error);
  return nullptr;
}

GraphJacobian::GraphJacobian(Tensor residuals, Tensor factors, const Tensor& held, Leaves leaves)
    : Jacobian(residuals.numel(), leaves.layout().space().shape().whole_size),
      leaves_(std::move(leaves)),
      residuals_(std::move(residuals)),
      factors_(std::move(factors)),
      column_scales_(held.defined() ? held.logical_not().to(factors_.options())
                                    : factors_.new_ones({})),
      hooked_nodes_(hooked_nodes(Graph({edge_of(residuals_)}))),
      weights_(at::zeros_like(residuals_).requires_grad_()),
      weighted_rows_(gradient(weights_, /*create_graph=*/true)) {}

std::shared_ptr<const Jacobian> GraphJacobian::with_column_scales(const Tensor& scales) const {
  auto scaled = std::make_shared<GraphJacobian>(*this);
  scaled->column_scales_ = column_scales_ * scales;
  return scaled;
}

Tensor GraphJacobian::gradient(const Tensor& seed, bool create_graph) const {
  return leaves_.gradient({edge_of(residuals_)}, seed.to(residuals_.options()), create_graph);
}

Tensor GraphJacobian::tangent(const Tensor& vector) const {
  const Tensor found = gradients_at({edge_of(weights_)}, {edge_of(weighted_rows_)}, vector)[0];
  return found.defined() ? found : at::zeros_like(factors_);
}

Tensor GraphJacobian::times(const Tensor& vector) const {
  RECORD_USER_SCOPE("torchqn::graph_product");
  return factors_ *
         at_unit_size(vector * column_scales_, [&](const Tensor& seed) { return tangent(seed); });
}

Tensor GraphJacobian::transposed_times(const Tensor& vector) const {
  RECORD_USER_SCOPE("torchqn::graph_product");
  const HookPause pause(hooked_nodes_);
  return column_scales_ * at_unit_size(vector * factors_, [&](const Tensor& seed) {
           return gradient(seed, /*create_graph=*/false);
         });
}

}  // namespace torchqn::detail
