#include "residuals/loss/residuals.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/ones_like.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/where.h>
#include <ATen/ops/zeros.h>
#include <ATen/ops/zeros_like.h>

#include "graph/backward.h"
#include "residuals/loss/chi_square.h"
#include "residuals/loss/penalty.h"

namespace torchqn::detail {
namespace {

std::vector<Tensor> residuals_of(const std::vector<Square>& squares) {
  std::vector<Tensor> residuals(squares.size());
  std::ranges::transform(squares, residuals.begin(), &Square::residual);
  return residuals;
}

bool has_plain_residuals(const LossGraph& graph) {
  return !graph.residuals.empty() &&
         std::ranges::none_of(graph.residuals, [](const Tensor& own) { return is_modulus(own); });
}

}  // namespace

Residuals::Residuals(const LossGraph& graph, const Layout& layout, double factor)
    : leaves_(layout),
      factor_(factor),
      normalization_(normalization_of(graph.loss)),
      penalty_slopes_(
          at::zeros({layout.space().shape().whole_size}, layout.space().wide_options())),
      penalty_curvatures_(penalty_slopes_.clone()),
      measurements_(penalty_slopes_.new_zeros({2})),
      penalty_squares_(penalty_slopes_.new_zeros({})) {
  loss_ = joined(graph.loss).sum() * factor;
  std::vector<Tensor> block_values;
  std::vector<Tensor> block_weights;
  std::vector<Weighting> of_blocks;
  for (const Term& term : read_terms(graph)) {
    const bool is_block = !is_penalty(term.outputs, leaves_);
    terms_.emplace_back(term.outputs.numel(), is_block);
    if (is_block) {
      const double epsilon = epsilon_of(term.outputs.scalar_type());
      epsilon_ = blocks_.empty() ? epsilon : std::min(epsilon_, epsilon);
      blocks_.push_back(term.outputs);
      block_values.push_back(term.values);
      block_weights.push_back(term.weighting.weights);
      of_blocks.push_back(term.weighting);
    } else {
      add_penalty(term, term.weighting.weights * std::abs(factor));
    }
  }
  root_weights_ = joined(block_weights).mul_(std::abs(factor)).sqrt_();
  values_ = joined(block_values).mul_(root_weights_);
  note_robustness(of_blocks);
  hold(graph.held);
}

std::vector<Residuals::Term> Residuals::read_terms(const LossGraph& graph) {
  std::vector<Term> found;
  are_returned_ = factor_ > 0 && has_plain_residuals(graph);
  if (are_returned_) {
    for (const Tensor& own : graph.residuals) {
      found.push_back(
          {.outputs = own, .values = own, .weighting = {.weights = at::ones_like(own)}});
    }
    return found;
  }
  Terms terms = terms_of(graph.loss, std::copysign(1, factor_), {.leaves = leaves_});
  has_squares_alone_ = terms.has_squares_alone;
  for (size_t i = 0; i < terms.squares.size(); ++i) {
    const Tensor& own = terms.squares[i].residual;
    found.push_back({.outputs = own, .values = own, .weighting = terms.weightings[i]});
  }
  for (const OuterFunction& function : terms.functions) {
    ConvexTerm& term = convex_terms_.emplace_back(function, graph.loss, terms.linear);
    found.push_back({.outputs = term.take_outputs(),
                     .values = term.values(),
                     .weighting = {.weights = term.weights()}});
    likelihood_ = likelihood_.empty() && !function.is_quadratic ? function.name : likelihood_;
  }
  if (!terms.linear.roots.empty()) {
    penalty_slopes_.add_(leaves_.gradient(terms.linear.roots, terms.linear.seeds),
                         std::abs(factor_) / 2);
    has_penalty_ = true;
  }
  return found;
}

bool Residuals::is_chi_square() const {
  const Tensor squares = values_.dot(values_) + penalty_squares_;
  return ((loss_ - squares).abs() <= kChiSquareTolerance * squares).item<bool>();
}

void Residuals::note_robustness(const std::vector<Weighting>& weightings) {
  if (std::ranges::none_of(weightings,
                           [](const Weighting& own) { return own.curvature_ratios.defined(); })) {
    return;
  }
  std::vector<Tensor> curvatures;
  std::vector<Tensor> nominals;
  for (const auto& [weights, ratios, nominal_weights] : weightings) {
    curvatures.push_back(ratios.defined() ? ratios : at::ones_like(weights));
    nominals.push_back(ratios.defined() ? at::where(weights != 0, nominal_weights / weights, 1.0)
                                        : curvatures.back());
  }
  curvature_ratios_ = joined(curvatures);
  nominal_ratios_ = joined(nominals);
}

void Residuals::hold(const std::vector<Tensor>& masks) {
  int64_t offset = 0;
  for (size_t i = 0; i < masks.size(); ++i) {
    const int64_t size = leaves_.layout().parameters()[i].size;
    if (masks[i].defined()) {
      held_ =
          held_.defined() ? held_ : penalty_slopes_.new_zeros(penalty_slopes_.sizes(), at::kBool);
      held_.narrow(0, offset, size).copy_(masks[i]);
    }
    offset += size;
  }
  if (held_.defined()) {
    penalty_slopes_.masked_fill_(held_, 0);
    penalty_curvatures_.masked_fill_(held_, 0);
  }
}

Tensor Residuals::joined(TensorList tensors) const {
  std::vector<Tensor> parts = {penalty_slopes_.new_empty({0})};
  for (const Tensor& tensor : tensors) {
    parts.push_back(tensor.detach().reshape({-1}).to(parts[0].options()));
  }
  return at::cat(parts);
}

void Residuals::add_penalty(const Term& term, const Tensor& weights) {
  const auto gradient = [&](const Tensor& seed) {
    return leaves_.gradient({edge_of(term.outputs)}, seed.to(term.outputs.options()));
  };
  penalty_slopes_.add_(gradient(weights * term.values));
  const Tensor roots = gradient(weights.sqrt());
  penalty_curvatures_.addcmul_(roots, roots);
  has_penalty_ = true;
  const Tensor wide = joined(weights);
  const Tensor squares = wide.dot(joined(term.values).square());
  penalty_squares_.add_(squares);
  if (is_measurement(term.outputs)) {
    measurements_.add_(at::stack({wide.sign().sum(), squares}));
  }
}

std::vector<Tensor> Residuals::term_values_of(const LossGraph& graph) const {
  if (has_plain_residuals(graph)) {
    return graph.residuals;
  }
  const SquareSearch search = {.leaves = leaves_, .compares_gradients = false};
  // This saves finding their weights.
  if (const auto squares =
          has_squares_alone_ ? squares_behind(edge_of(graph.loss), search) : std::nullopt) {
    return residuals_of(*squares);
  }
  const Terms terms = terms_of(graph.loss, std::copysign(1, factor_), search);
  std::vector<Tensor> values = residuals_of(terms.squares);
  for (size_t i = 0; i < terms.functions.size(); ++i) {
    values.push_back(i < convex_terms_.size() ? convex_terms_[i].values_of(terms.functions[i])
                                              : Tensor());
  }
  return values;
}

Tensor Residuals::values_of(const LossGraph& graph) const {
  const std::vector<Tensor> residuals = term_values_of(graph);
  if (!std::ranges::equal(residuals, terms_, {}, &Tensor::numel,
                          &std::pair<int64_t, bool>::first)) {
    return {};
  }
  std::vector<Tensor> blocks;
  for (size_t i = 0; i < residuals.size(); ++i) {
    if (terms_[i].second) {
      blocks.push_back(residuals[i]);
    }
  }
  return joined(blocks).mul_(root_weights_);
}

}  // namespace torchqn::detail
