// Each term of the loss becomes weighted squares, and then goes one of two ways. A term whose
// entries are each a multiple of one value of the parameters has a diagonal Jacobian, which two
// backward passes give whole. It joins the penalty, so that a weight decay written into the loss
// adds no row for each parameter. Any other term is a block of r, and its Jacobian is somebody
// else's to find.
#include "residuals/loss/residuals.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/ones_like.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/where.h>
#include <ATen/ops/zeros.h>
#include <ATen/ops/zeros_like.h>

#include "graph/backward.h"
#include "residuals/loss/exact_model.h"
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
      are_returned_(factor > 0 && has_plain_residuals(graph)),
      loss_(graph.loss.detach()),
      penalty_slopes_(
          at::zeros({layout.space().shape().whole_size}, layout.space().wide_options())),
      penalty_curvatures_(penalty_slopes_) {
  std::vector<ResidualBlock> blocks;
  if (are_returned_) {
    for (const Tensor& own : graph.residuals) {
      add_term(own, {.values = own}, blocks);
    }
  } else {
    try {
      read_terms(graph, blocks);
    } catch (const NeedsNewton&) {
      if (!has_few_values()) {
        throw;
      }
      use_newtons_model(graph.loss, blocks);
    }
  }
  squares_ = WeightedSquares::of(blocks, penalty_slopes_.new_empty({0}), std::abs(factor));
  hold(graph.held);
}

bool Residuals::has_few_values() const { return penalty_slopes_.numel() <= kMostValuesOfNewton; }

void Residuals::use_newtons_model(const Tensor& loss, std::vector<ResidualBlock>& blocks) {
  const auto [gradients, hessians] =
      ExactModel::of(loss, leaves_, std::copysign(1, factor_), /*joins_passes=*/true);
  if (!hessians.any().item<bool>()) {
    refuse_loss(
        "this one is linear in the parameters, or has kinks and no curvature like an L1 loss");
  }
  newton_matrix_ = hessians[0] * (std::abs(factor_) / 2);
  penalty_slopes_ = gradients[0] * (std::abs(factor_) / 2);
  penalty_curvatures_ = at::zeros_like(penalty_slopes_);
  has_penalty_ = true;
  // The last residual has no effect on the steps. It gives the damping a scale to start from.
  blocks = {{.values = at::cat({penalty_curvatures_,
                                loss_.abs().sqrt().view({1}).to(penalty_slopes_.options())})}};
  blocks_.clear();
  penalties_.clear();
  possible_penalties_ = {};
  likelihood_ = likelihood_.empty() ? operation_of(*edge_of(loss).function) : likelihood_;
  epsilon_ = epsilon_of(loss.scalar_type());
}

void Residuals::read_terms(const LossGraph& graph, std::vector<ResidualBlock>& blocks) {
  normalization_ = normalization_of(graph.loss);
  Terms terms = terms_of(graph.loss, std::copysign(1, factor_), {.leaves = leaves_});
  has_squares_alone_ = terms.has_squares_alone;
  for (size_t i = 0; i < terms.squares.size(); ++i) {
    const Tensor& own = terms.squares[i].residual;
    add_term(own, {.values = own, .weighting = terms.weightings[i]}, blocks);
  }
  for (const OuterFunction& function : terms.functions) {
    ConvexTerm& term =
        convex_terms_.emplace_back(function, graph.loss, has_few_values(), terms.linear);
    add_term(term.take_outputs(), term.block(), blocks);
    likelihood_ = likelihood_.empty() && !function.is_quadratic ? function.name : likelihood_;
  }
  if (!terms.linear.roots.empty()) {
    penalty_slopes_ = penalty_slopes_.add(leaves_.gradient(terms.linear.roots, terms.linear.seeds),
                                          std::abs(factor_) / 2);
    has_penalty_ = true;
  }
}

void Residuals::add_term(const Tensor& outputs, const ResidualBlock& term,
                         std::vector<ResidualBlock>& blocks) {
  const ResidualBlock flat =
      term.arranged([](const Tensor& own) { return own.detach().flatten(); });
  const bool is_block = !is_penalty(outputs, leaves_);
  terms_.emplace_back(outputs.numel(), is_block);
  has_constant_weights_ &= term.weighting.is_constant;
  if (is_block || is_measurement(outputs)) {
    precisions_.add(outputs, term.weighting.weights);
  }
  if (is_block) {
    const double epsilon = epsilon_of(outputs.scalar_type());
    epsilon_ = blocks_.empty() ? epsilon : std::min(epsilon_, epsilon);
    blocks_.push_back(outputs);
    blocks.push_back(flat);
    possible_penalties_.add(outputs, 1, penalty_slopes_.numel());
  } else {
    add_penalty(outputs,
                WeightedSquares::of({flat}, penalty_slopes_.new_empty({0}), std::abs(factor_)));
  }
}

Tensor Residuals::measurements() const {
  Tensor sums = values().new_zeros({2});
  for (const auto& [squares, is_measured] : penalties_) {
    if (is_measured.defined()) {
      sums += at::stack({is_measured.sum(sums.scalar_type()),
                         (squares.values * is_measured).dot(squares.values)});
    }
  }
  return sums;
}

Tensor Residuals::sums(const Tensor& is_observed) const {
  Tensor sums = sums_of(squares_, is_observed);
  Tensor all_squares = values().dot(values());
  for (const auto& [squares, is_measured] : penalties_) {
    sums = is_measured.defined() ? sums + sums_of(squares, is_measured) : sums;
    all_squares += squares.values.dot(squares.values);
  }
  const auto total = all_squares.item<double>();
  return at::cat({wide_on_host(sums), precision_sums(),
                  host_tensor({are_returned_ ? total : factor_ * loss_.item<double>(), total})});
}

void Residuals::hold(const std::vector<Tensor>& masks) {
  if (any_defined(masks)) {
    held_ = penalty_slopes_.new_zeros(penalty_slopes_.sizes(), at::kBool);
    const std::vector<Tensor> parts = leaves_.split(held_);
    for (size_t i = 0; i < masks.size(); ++i) {
      if (masks[i].defined()) {
        parts[i].copy_(masks[i]);
      }
    }
    penalty_slopes_ = penalty_slopes_.masked_fill(held_, 0);
    penalty_curvatures_ = penalty_curvatures_.masked_fill(held_, 0);
  }
}

void Residuals::add_penalty(const Tensor& outputs, const WeightedSquares& squares) {
  const auto gradient = [&](const Tensor& seed) {
    return leaves_.gradient({edge_of(outputs)}, seed.to(outputs.options()).view(outputs.sizes()));
  };
  // Each entry belongs to a value of its own, so a pass from the roots of the weights gives J's
  // diagonal.
  const Tensor diagonal = gradient(squares.root_weights);
  const Tensor slopes = gradient(squares.root_weights * squares.values);
  penalty_slopes_ = penalty_slopes_ + slopes;
  penalty_curvatures_ = penalty_curvatures_.addcmul(diagonal, diagonal);
  has_penalty_ = true;
  Tensor is_measured;
  if (is_measurement(outputs)) {
    // An entry that is met exactly cannot be told from a masked one here, unless none is masked.
    const Tensor is_unmasked =
        (squares.values != 0) | (diagonal.count_nonzero() == outputs.numel());
    is_measured = is_unmasked & ~is_multiple(slopes, diagonal.square() * leaves_.values(),
                                             epsilon_of(outputs.scalar_type()))
                                     .all();
  }
  penalties_.emplace_back(squares, is_measured);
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

Tensor Residuals::values_of(const LossGraph& graph) const try {
  if (newton_matrix_.defined()) {
    return {};
  }
  const std::vector<Tensor> residuals = term_values_of(graph);
  if (!std::ranges::equal(residuals, terms_, {}, &Tensor::numel,
                          &std::pair<int64_t, bool>::first)) {
    return {};
  }
  std::vector<Tensor> blocks = {values().new_empty({0})};
  for (size_t i = 0; i < residuals.size(); ++i) {
    if (terms_[i].second) {
      blocks.push_back(residuals[i].detach().flatten().to(values().options()));
    }
  }
  return at::cat(blocks).mul_(squares_.root_weights);
} catch (const NeedsNewton&) {
  // It has no such residuals there.
  return {};
}

}  // namespace torchqn::detail
