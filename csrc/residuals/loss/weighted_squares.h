#pragma once

#include "residuals/loss/weighting.h"

namespace torchqn::detail {

/// One term of a loss, which adds the sum of its values' squares under their weights. Undefined
/// weights are 1. All its tensors have the entries in their last dimension, and in a batch the
/// problems before that.
struct ResidualBlock {
  /// The same with a function applied to each tensor that is defined.
  [[nodiscard]] ResidualBlock arranged(const std::function<Tensor(const Tensor&)>& function) const;

  Tensor values;
  Weighting weighting = {};
};

/// The blocks of a loss end to end, as residuals r whose plain squares are those terms.
struct WeightedSquares {
  /// All weights are multiplied by `factor`. `none` is an empty block with the dtype and device
  /// that are wanted.
  static WeightedSquares of(const std::vector<ResidualBlock>& blocks, const Tensor& none,
                            double factor = 1);

  [[nodiscard]] bool is_robust() const { return curvature_ratios.defined(); }
  /// The factors that give the rows of J their nominal weights.
  [[nodiscard]] Tensor nominal_factors() const {
    return is_robust() ? nominal_ratios.sqrt() : Tensor();
  }

  /// r is the blocks' values times these roots of their weights.
  Tensor root_weights;
  Tensor values;
  /// For a robust loss, and otherwise undefined: the second derivative of the loss by each entry
  /// over that of its square, and its nominal weight over its weight.
  Tensor curvature_ratios = {};
  Tensor nominal_ratios = {};
};

}  // namespace torchqn::detail
