// What the checks of this folder need: vectors to try, and the rounding to expect.
#pragma once

#include "graph/graph.h"
#include "vectors/layout.h"

namespace torchqn::detail {

/// Numbers with random signs and sizes between 1/2 and 1, which are the same at every call.
Tensor random_like(const Tensor& tensor);

/// The relative error of a matrix product in this dtype, which for float32 is that of TF32 or
/// bfloat16 if the user allows those.
double product_epsilon(at::ScalarType dtype);
/// The same for the operation at an edge, which may be a convolution or a recurrent layer.
double epsilon_at(const Edge& edge);

}  // namespace torchqn::detail
