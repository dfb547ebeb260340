#pragma once

#include "model/gauss_newton/linearized_loss.h"

namespace torchqn::detail {

/// s^2 (J'J + D)^-1, where s^2 = r'r / (observations - parameters), or under a robust loss Huber's
/// counterpart of that. It throws if the residuals do not determine the parameters, and warns
/// unless they are at the minimum. `status` is that of the last step().
Tensor covariance_of(const LinearizedLoss& loss, Status status);

}  // namespace torchqn::detail
