#include "residuals/loss/outer_hessian.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/zeros_like.h>

#include "graph/backward.h"
#include "graph/giving_way.h"
#include "residuals/probes.h"

namespace torchqn::detail {

std::vector<std::optional<OuterHessian>> OuterHessian::of(const OuterFunction& function) try {
  std::vector<std::optional<OuterHessian>> found;
  for (const Tensor& own : gradients_at(function.arguments, function.sum.roots, function.sum.seeds,
                                        /*create_graph=*/true)) {
    const bool is_real = own.defined() && !own.is_complex();
    found.push_back(
        is_real ? std::optional(OuterHessian(function, function.arguments[found.size()], own))
                : std::nullopt);
  }
  if (!found[0]) {
    refuse_rough(function.name);
  }
  return found;
} catch (const std::exception& error) {
  refuse_missing_derivative(error, function.name);
  throw;
}

Tensor OuterHessian::times(const Tensor& vectors) const try {
  std::vector<int64_t> sizes = gradient_.sizes().vec();
  sizes.insert(sizes.begin(), vectors.size(0));
  // A gradient with no graph is constant.
  const Tensor products = gradient_.requires_grad()
                              ? BatchedBackward({argument_}, edge_of(gradient_), [] {})(
                                    vectors.reshape(sizes).to(gradient_.scalar_type()))[0]
                              : Tensor();
  return products.defined() ? products.detach().reshape(vectors.sizes()) : at::zeros_like(vectors);
} catch (const std::exception& error) {
  refuse_missing_derivative(error, function_->name);
  throw;
}

Tensor OuterHessian::diagonal() const {
  bool is_separable = true;
  walk_graph(function_->sum.roots, [&](const Edge& edge) {
    const Node& node = *edge.function;
    const bool keeps_entries =
        is(node, Kind::Entrywise) || is(node, Kind::Reshape) || is_operation(node, "Expand");
    is_separable &= edge == argument_ || (size_at(edge) == size_at(argument_) && keeps_entries);
    return is_separable && edge != argument_;
  });
  return is_separable ? times(gradient_.new_ones({}).expand_as(gradient_).unsqueeze(0)).squeeze(0)
                      : Tensor();
}

bool has_constant_curvature(const OuterFunction& function) try {
  const Edge& argument = function.arguments[0];
  const auto differentiate = [&](const Tensor& own) {
    const bool has_graph = own.defined() && own.requires_grad() && !own.is_complex();
    TORCH_CHECK(!has_graph || !Graph({edge_of(own)}).lacks_derivative());
    return has_graph ? gradients_at({argument}, {edge_of(own)}, random_like(own),
                                    /*create_graph=*/true)[0]
                     : Tensor();
  };
  const Tensor second = differentiate(
      gradients_at({argument}, function.sum.roots, function.sum.seeds, /*create_graph=*/true)[0]);
  const Tensor third = differentiate(second);
  // A batch's row with bad data is NaN, and must not decide for the others. But torch's third
  // derivative of some operations, such as logcumsumexp, is NaN throughout.
  const auto is_zero = [](const Tensor& own) {
    return !own.nan_to_num(0).any().item<bool>() &&
           2 * own.isnan().sum().item<int64_t>() <= own.numel();
  };
  return second.defined() && second.detach().nan_to_num(0).any().item<bool>() &&
         (!third.defined() || is_zero(third.detach()));
} catch (const std::exception& error) {
  give_way(error);
  return false;
}

Tensor is_convex(const Tensor& eigenvalues, double epsilon, double noise) {
  return eigenvalues.amin(1) >= (-std::sqrt(epsilon) * eigenvalues.amax(1)) - noise;
}

}  // namespace torchqn::detail
