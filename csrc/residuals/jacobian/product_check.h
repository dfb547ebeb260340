#pragma once

#include "residuals/jacobian/forms/factored_jacobian.h"
#include "vectors/layout.h"

namespace torchqn::detail {

/// J'v by autograd, for the rows of one block.
struct KnownProduct {
  int64_t first_row;
  /// v
  Tensor seed;
  /// For each parameter. It is undefined if the block does not depend on that.
  std::vector<Tensor> gradients;
  /// The coarsest rounding on the way to the weights.
  double epsilon;
};

/// For each parameter, whether its parts fail to give those products. Each block is checked on its
/// own, so that a term with a large weight hides no error in another.
std::vector<bool> wrong_parameters(const std::vector<JacobianPart>& parts,
                                   const std::vector<KnownProduct>& products, const Layout& layout);

}  // namespace torchqn::detail
