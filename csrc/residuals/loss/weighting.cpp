// The loss is some function L of the squares' outputs s. One backward pass gives g = dL/ds, and
// from it the weight w of each entry r, such that dL/dr = 2 w r. For an entry's own curvature,
//
//     d2L/dr2 = g d2s/dr2 + h (ds/dr)^2,     h = d2L/ds2,     ds/dr = 2 w r / g.
//
// A second pass, from a vector z, gives h z if L is a sum over the entries. A function of a whole
// sum, such as its root, adds a multiple of g g'z. That term does not affect a fit's error bars,
// and choosing z orthogonal to g removes it.
#include "residuals/loss/weighting.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/ones_like.h>
#include <ATen/ops/where.h>
#include <ATen/ops/zeros_like.h>

#include <unordered_set>

#include "graph/backward.h"
#include "residuals/probes.h"

namespace torchqn::detail {
namespace {

/// The gradient of such a square would count its way through the other one as a weight.
void refuse_nested_squares(const std::vector<Square>& squares) {
  std::vector<Tensor> residuals;
  std::unordered_set<const void*> square_nodes;
  for (const Square& square : squares) {
    residuals.push_back(square.residual);
    square_nodes.insert(square.edge.function.get());
  }
  walk_graph(edges_of(residuals), [&](const Edge& edge) {
    if (square_nodes.contains(edge.function.get())) {
      refuse_loss(
          "one square is both a term of this one and part of another term (compute it twice)");
    }
    return true;
  });
}

/// h for each square, from g with its graph. It is undefined where g is constant.
std::vector<Tensor> second_derivatives(const std::vector<Edge>& edges,
                                       const std::vector<Tensor>& first) try {
  std::vector<Tensor> outputs;
  std::vector<Tensor> seeds;
  std::vector<Tensor> probes(first.size());
  for (size_t i = 0; i < first.size(); ++i) {
    if (first[i].defined() && first[i].requires_grad() && first[i].numel() > 1) {
      const Tensor direction = (first[i] / first[i].abs().max()).nan_to_num_();
      const Tensor random = random_like(direction);
      probes[i] =
          random - (direction * (direction * random).sum() / direction.square().sum().clamp_min(1));
      outputs.push_back(first[i]);
      seeds.push_back(probes[i]);
    }
  }
  const std::vector<Tensor> products =
      outputs.empty() ? probes : gradients_at(edges, edges_of(outputs), seeds);
  for (size_t i = 0; i < first.size(); ++i) {
    probes[i] = probes[i].defined() && products[i].defined() ? products[i] / probes[i] : Tensor();
  }
  return probes;
} catch (const std::exception& error) {
  if (missing_derivative_in(error).empty()) {
    throw;
  }
  return std::vector<Tensor>(first.size());
}

Weighting weighting_of(const Square& square, const Tensor& first, const Tensor& second) {
  const Tensor& residual = square.residual;
  if (!first.defined() || residual.numel() == 0) {
    return {.weights = at::zeros_like(residual)};
  }
  const Tensor weights = square.weights(first).expand_as(residual);
  if (square.linear_beyond) {
    const Tensor sizes = residual.abs() / *square.linear_beyond;
    return {.weights = weights,
            .curvature_ratios = (sizes <= 1).to(weights.options()),
            .nominal_weights = weights * sizes.clamp_min(1)};
  }
  if (!second.defined() && !square.shares.defined()) {
    return {.weights = weights};
  }
  Tensor ratios = square.shares.defined() ? 1 - square.shares : at::ones_like(residual);
  if (second.defined()) {
    // This is 2 h w r^2 / g^2, in factors that stay within range.
    const Tensor unit_weights = square.weights(at::ones_like(first));
    ratios =
        ratios +
        (2 * (square.weights(second) / weights) * unit_weights * residual.square()).nan_to_num_();
  }
  ratios = at::where(weights != 0, ratios, 1.0);
  // A robust function flattens out, so the smallest residual has nearly the nominal weight.
  constexpr double kLeastMeanDeparture = 1e-3;
  const Tensor is_robust = (ratios - 1).abs().mean() > kLeastMeanDeparture;
  return {.weights = weights,
          .curvature_ratios = at::where(is_robust, ratios, 1.0),
          .nominal_weights = at::where(is_robust, weights.abs().max() * weights.sign(), weights)};
}

}  // namespace

std::vector<Weighting> weightings_of(const std::vector<Square>& squares, const Edge& root,
                                     const Tensor& seed) {
  refuse_nested_squares(squares);
  std::vector<Edge> edges(squares.size());
  std::ranges::transform(squares, edges.begin(), &Square::edge);
  const std::vector<Tensor> first = gradients_at(edges, {root}, seed, /*create_graph=*/true);
  const std::vector<Tensor> second = second_derivatives(edges, first);
  std::vector<Weighting> weightings;
  weightings.reserve(squares.size());
  for (size_t i = 0; i < squares.size(); ++i) {
    weightings.push_back(
        weighting_of(squares[i], first[i].defined() ? first[i].detach() : first[i], second[i]));
  }
  return weightings;
}

}  // namespace torchqn::detail
