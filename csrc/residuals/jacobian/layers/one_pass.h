#pragma once

#include "residuals/jacobian/layers/weight_rows.h"

namespace torchqn::detail {

/// The Jacobian of a block by its weights, under one plan.
struct BlockRows {
  std::vector<WeightRows> weights;
  /// For each use, on the device: whether the plan has failed its check there.
  Tensor is_wrong;
  /// The passes that it took.
  int64_t passes = 0;
};

/// A pass from a whole block, whose seeds were the scales times `factors`.
struct CheckPass {
  Tensor factors;
  /// At each use.
  std::vector<Tensor> gradients;
};

/// How far to trust a plan.
enum class Origin : std::uint8_t { Guessed, Remembered, Found };

BlockRows rows_by_weights(const Block& block, const Plan& plan, Origin origin,
                          const CheckPass& check, at::TensorOptions wide, MemoryLimit& memory);

}  // namespace torchqn::detail
