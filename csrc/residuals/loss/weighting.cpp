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

#include <numeric>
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
      refuse_unless_few(
          "one square is both a term of this one and part of another term (compute it twice)");
    }
    return true;
  });
}

/// Those over which to sum the entries of one problem.
std::vector<int64_t> dimensions_within_problem(const Tensor& tensor, int64_t problems) {
  std::vector<int64_t> dimensions(tensor.dim());
  std::iota(dimensions.begin(), dimensions.end(), 0);
  std::erase(dimensions, dimension_of_problems(tensor, problems).value_or(-1));
  return dimensions;
}

/// h for each square, from g with its graph. It is undefined where g is constant. Each `turn` takes
/// other vectors z.
std::vector<Tensor> second_derivatives(const std::vector<Edge>& edges,
                                       const std::vector<Tensor>& first, int64_t problems,
                                       int64_t turn) try {
  std::vector<Tensor> outputs;
  std::vector<Tensor> seeds;
  std::vector<Tensor> probes(first.size());
  for (size_t i = 0; i < first.size(); ++i) {
    if (first[i].defined() && first[i].requires_grad() && first[i].numel() > problems) {
      const std::vector<int64_t> own = dimensions_within_problem(first[i], problems);
      const Tensor direction = (first[i] / first[i].abs().amax(own, true)).nan_to_num_();
      const Tensor random = random_like(direction).roll(turn * static_cast<int64_t>(i + 1));
      probes[i] = random - (direction * (direction * random).sum(own, true) /
                            direction.square().sum(own, true).clamp_min(1));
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

Weighting weighting_of(const Square& square, const Tensor& first, const Tensor& second,
                       const SquareSearch& search) {
  const Tensor& residual = square.residual;
  if (!first.defined() || residual.numel() == 0) {
    return {.weights = at::zeros_like(residual)};
  }
  const Tensor weights = square.weights(first).expand_as(residual);
  if (!search.needs_robustness) {
    return {.weights = weights};
  }
  if (square.linear_beyond) {
    const Tensor sizes = residual.abs() / *square.linear_beyond;
    return {.weights = weights,
            .curvature_ratios = (sizes <= 1).to(weights.options()),
            .nominal_weights = weights * sizes.clamp_min(1),
            .is_constant = false};
  }
  const bool has_norms = square.shares.defined() && first.numel() > search.problems;
  if (!second.defined() && !has_norms) {
    return {.weights = weights};
  }
  Tensor ratios = has_norms ? 1 - square.shares : at::ones_like(residual);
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
  const std::vector<int64_t> own = dimensions_within_problem(residual, search.problems);
  const Tensor is_robust = (ratios - 1).abs().mean(own, true) > kLeastMeanDeparture;
  return {.weights = weights,
          .curvature_ratios = at::where(is_robust, ratios, 1.0),
          .nominal_weights =
              at::where(is_robust, weights.abs().amax(own, true) * weights.sign(), weights)};
}

}  // namespace

std::optional<int64_t> dimension_of_problems(const Tensor& tensor, int64_t problems) {
  for (int64_t dimension = 0; problems > 1 && dimension < tensor.dim(); ++dimension) {
    if (tensor.size(dimension) == problems) {
      return dimension;
    }
  }
  return std::nullopt;
}

bool is_mostly_negative(const Tensor& weights, int64_t problems) {
  // Most weights are one number, repeated.
  std::vector<int64_t> sizes = weights.sizes().vec();
  for (size_t i = 0; i < sizes.size(); ++i) {
    sizes[i] = weights.strides()[i] == 0 ? std::min<int64_t>(1, sizes[i]) : sizes[i];
  }
  if (weights.numel() == 0 ||
      weights.as_strided(sizes, weights.strides()).min().item<double>() >= 0) {
    return false;
  }
  const auto dimension = dimension_of_problems(weights, problems);
  const Tensor rows =
      dimension ? weights.movedim(*dimension, 0).reshape({problems, -1}) : weights.reshape({1, -1});
  return 2 * rows.lt(0).any(1).sum().item<int64_t>() > rows.size(0);
}

std::optional<Weighting> plain_weighting(const Square& square, const Edge& root,
                                         const SquareSearch& search) {
  double factor = 1;
  for (Edge edge = root; edge != square.edge; edge = edge.function->next_edge(0)) {
    if (is_operation(*edge.function, "Mean")) {
      factor *= static_cast<double>(size_at(edge)) /
                static_cast<double>(size_at(edge.function->next_edge(0)));
    } else if (!is_operation(*edge.function, "Sum")) {
      return std::nullopt;
    }
  }
  // A product may have weights of its own, of any sign, and those of a norm are not constant.
  if (is(*square.edge.function, Kind::Product) || square.is_norm) {
    return std::nullopt;
  }
  return weighting_of(square, square.residual.new_full({}, factor).expand(shape_at(square.edge)),
                      {}, search);
}

std::vector<Weighting> weightings_of(const std::vector<Square>& squares, const Edge& root,
                                     const Tensor& seed, const SquareSearch& search) {
  refuse_nested_squares(squares);
  std::vector<Edge> edges(squares.size());
  std::ranges::transform(squares, edges.begin(), &Square::edge);
  const std::vector<Tensor> first =
      gradients_at(edges, {root}, seed, /*create_graph=*/search.needs_robustness);
  const std::vector<Tensor> second = second_derivatives(edges, first, search.problems, 0);
  const std::vector<Tensor> again = second_derivatives(edges, first, search.problems, 1);
  std::vector<Weighting> weightings;
  weightings.reserve(squares.size());
  for (size_t i = 0; i < squares.size(); ++i) {
    weightings.push_back(weighting_of(squares[i], first[i].defined() ? first[i].detach() : first[i],
                                      second[i], search));
    // If the ratios depend on z, the function joins several squares, as a mixture of Gaussians
    // does.
    if (Tensor& ratios = weightings.back().curvature_ratios;
        ratios.defined() && again[i].defined()) {
      const Tensor other =
          weighting_of(squares[i], first[i].detach(), again[i], search).curvature_ratios;
      ratios = ratios.where(
          (ratios - other).abs().mean(dimensions_within_problem(ratios, search.problems), true) <
              1e-2,
          NAN);
    }
    weightings.back().is_constant &=
        !squares[i].is_norm && !(first[i].defined() && first[i].requires_grad());
  }
  return weightings;
}

}  // namespace torchqn::detail
