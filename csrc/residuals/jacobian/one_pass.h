#pragma once

#include "residuals/jacobian/jacobian.h"
#include "residuals/jacobian/linear_layers.h"

namespace torchqn::detail {

/// The Jacobian for linear layers, from one backward pass for many residuals.
///
/// A pass starts from ones in a set of residuals, and ends at the layers' outputs. If each row of
/// an output serves only one residual of the set, the gradient of that row is that residual's own,
/// and its outer product with the layer's input is a term of that residual's row of J. So each
/// block of residuals is divided into as few such sets as can be found, usually one for each of its
/// columns.
class OnePass {
 public:
  OnePass(const std::vector<Tensor>& blocks, const Leaves& leaves, at::TensorOptions wide);

  struct Result {
    /// The residual of each row.
    Tensor order;
    /// A parameter with other uses, or with rows that serve several residuals, has none.
    std::vector<JacobianPart> parts;
    /// For each block and parameter, J'v by autograd for the checked vector v.
    std::vector<std::vector<Tensor>> products;
  };

  /// The rows of J are multiplied by `scales`, which are powers of two. Each row of each layer is
  /// checked against a pass from `checked`. Both have an entry for each residual.
  [[nodiscard]] Result run(const Tensor& scales, const Tensor& checked, MemoryLimit& memory) const;

 private:
  const std::vector<Tensor>& blocks_;
  const Leaves& leaves_;
  at::TensorOptions wide_;
  std::vector<bool> has_other_uses_;
  /// For each block.
  std::vector<std::vector<LayerUse>> uses_;
};

}  // namespace torchqn::detail
