#include "residuals/loss/residuals.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/ones_like.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/where.h>
#include <ATen/ops/zeros.h>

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
      penalty_slopes_(
          at::zeros({layout.space().shape().whole_size}, layout.space().wide_options())),
      penalty_curvatures_(penalty_slopes_.clone()),
      measurements_(penalty_slopes_.new_zeros({2})) {
  std::vector<Tensor> residuals = graph.residuals;
  std::vector<Weighting> weightings(residuals.size());
  std::ranges::transform(residuals, weightings.begin(), [](const Tensor& residual) {
    return Weighting{.weights = at::ones_like(residual)};
  });
  if (!has_plain_residuals(graph)) {
    const std::vector<Square> squares = find_squares(graph.loss, leaves_);
    residuals = residuals_of(squares);
    weightings = weightings_of(squares, graph.loss);
  }
  std::vector<Tensor> weights(residuals.size());
  std::ranges::transform(weightings, weights.begin(), &Weighting::weights);
  if (joined(weights).mul_(factor).lt(0).any().item<bool>()) {
    refuse_loss("one of its squares has a negative weight, or is maximised");
  }

  std::vector<Tensor> block_weights;
  std::vector<Weighting> of_blocks;
  for (size_t i = 0; i < residuals.size(); ++i) {
    const bool is_block = !is_penalty(residuals[i], leaves_);
    terms_.emplace_back(residuals[i].numel(), is_block);
    if (is_block) {
      const double epsilon = epsilon_of(residuals[i].scalar_type());
      epsilon_ = blocks_.empty() ? epsilon : std::min(epsilon_, epsilon);
      blocks_.push_back(residuals[i]);
      block_weights.push_back(weights[i]);
      of_blocks.push_back(weightings[i]);
    } else {
      add_penalty(residuals[i], weights[i] * factor);
    }
  }
  root_weights_ = joined(block_weights).mul_(factor).sqrt_();
  values_ = joined(blocks_).mul_(root_weights_);
  note_robustness(of_blocks);
  hold(graph.held);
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

void Residuals::add_penalty(const Tensor& residual, const Tensor& weights) {
  const std::vector<size_t> all = leaves_.all();
  const std::vector<Tensor> slopes = leaves_.gradients(residual, weights * residual, all);
  const std::vector<Tensor> roots = leaves_.gradients(residual, weights.sqrt(), all);
  int64_t offset = 0;
  for (const size_t i : all) {
    const int64_t size = leaves_.layout().parameters()[i].size;
    if (slopes[i].defined()) {
      penalty_slopes_.narrow(0, offset, size).add_(slopes[i]);
      penalty_curvatures_.narrow(0, offset, size).addcmul_(roots[i], roots[i]);
    }
    offset += size;
  }
  has_penalty_ = true;
  if (is_measurement(residual)) {
    const Tensor wide = joined(weights);
    measurements_.add_(at::stack({wide.sign().sum(), wide.dot(joined(residual).square())}));
  }
}

Tensor Residuals::values_of(const LossGraph& graph) const {
  const std::vector<Tensor> residuals = has_plain_residuals(graph)
                                            ? graph.residuals
                                            : residuals_of(find_squares(graph.loss, leaves_));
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
