#pragma once

#include "graph/leaves.h"
#include "residuals/jacobian/forms/factored_jacobian.h"

namespace torchqn::detail {

/// How far each entry of J'v is from autograd's, beyond what rounding at `epsilon` explains. All
/// are [problems, values]. `sizes` are those of the terms that were summed, and `point` has the
/// values.
Tensor excess_errors(const Tensor& actual, const Tensor& expected, const Tensor& sizes,
                     const Tensor& point, double epsilon);

/// J'v by autograd, for the rows of one block.
struct KnownProduct {
  int64_t first_row;
  /// v
  Tensor seed;
  Tensor product;
  /// The coarsest rounding on the way to the parameters.
  double epsilon;
};

/// For each parameter, whether its parts fail to give those products. Each block is checked on its
/// own, so that a term with a large weight hides no error in another. It fetches `readback`.
std::vector<bool> wrong_parameters(const std::vector<JacobianPart>& parts,
                                   const std::vector<KnownProduct>& products, const Leaves& leaves,
                                   Readback& readback);

}  // namespace torchqn::detail
