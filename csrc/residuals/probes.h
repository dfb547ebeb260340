// What the checks of this folder need: vectors to try, and the rounding to expect.
#pragma once

#include "vectors/layout.h"

namespace torchqn::detail {

/// Numbers with random signs and sizes between 1/2 and 1, which are the same at every call.
Tensor random_like(const Tensor& tensor);

/// The relative error of a matrix product in this dtype, which for float32 is that of TF32 or
/// bfloat16 if the user allows those.
double product_epsilon(at::ScalarType dtype);

}  // namespace torchqn::detail
