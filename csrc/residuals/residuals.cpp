#include "residuals/residuals.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/ones_like.h>
#include <ATen/ops/zeros.h>

#include "residuals/squares.h"

namespace torchqn::detail {
namespace {

std::vector<Tensor> residuals_of(const std::vector<Square>& squares) {
  std::vector<Tensor> residuals(squares.size());
  std::ranges::transform(squares, residuals.begin(), &Square::residual);
  return residuals;
}

}  // namespace

Residuals::Residuals(const Closure::LossGraph& graph, const Layout& layout, double factor)
    : leaves_(layout),
      penalty_slopes_(
          at::zeros({layout.space().shape().whole_size}, layout.space().wide_options())),
      penalty_curvatures_(penalty_slopes_.clone()) {
  std::vector<Tensor> residuals = graph.residuals;
  std::vector<Tensor> weights(residuals.size());
  std::ranges::transform(residuals, weights.begin(),
                         [](const Tensor& residual) { return at::ones_like(residual); });
  if (residuals.empty()) {
    const std::vector<Square> squares = find_squares(graph.loss, leaves_);
    residuals = residuals_of(squares);
    weights = weights_of(squares, graph.loss);
  }
  if (joined(weights).mul_(factor).lt(0).any().item<bool>()) {
    refuse_loss("one of its squares has a negative weight, or is maximised");
  }

  std::vector<Tensor> block_weights;
  for (size_t i = 0; i < residuals.size(); ++i) {
    const bool is_block = !is_penalty(residuals[i], leaves_);
    terms_.emplace_back(residuals[i].numel(), is_block);
    if (is_block) {
      blocks_.push_back(residuals[i]);
      block_weights.push_back(weights[i]);
    } else {
      add_penalty(residuals[i], weights[i] * factor);
    }
  }
  root_weights_ = joined(block_weights).mul_(factor).sqrt_();
  values_ = joined(blocks_).mul_(root_weights_);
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
}

Tensor Residuals::values_of(const Closure::LossGraph& graph) const {
  const std::vector<Tensor> residuals =
      graph.residuals.empty() ? residuals_of(find_squares(graph.loss, leaves_)) : graph.residuals;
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
