#pragma once

#include "model/gauss_newton/fit_statistics.h"
#include "model/gauss_newton/linearized_loss.h"

namespace torchqn::detail {

/// The covariance is s^2 (J'J + D)^-1, where s^2 = r'r / (observations - parameters), or under a
/// robust loss Huber's counterpart of that. With `absolute_sigma`, s is 1. For a likelihood it is
/// the inverse of the loss's Gauss-Newton matrix.
///
/// It throws if the residuals do not determine the parameters, and warns unless they are at the
/// minimum. `status` is that of the last step().
FitStatistics statistics_of(const LinearizedLoss& loss, Status status, bool absolute_sigma);

}  // namespace torchqn::detail
