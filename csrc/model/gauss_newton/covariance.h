#pragma once

#include "model/gauss_newton/linearization.h"

namespace torchqn::detail {

/// s^2 (J'J + D)^-1, where s^2 = r'r / (residuals - parameters). It throws if the residuals do not
/// determine the parameters.
Tensor covariance_of(const Linearization& linear);

}  // namespace torchqn::detail
