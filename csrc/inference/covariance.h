#pragma once

#include "inference/fit_statistics.h"
#include "model/gauss_newton/linearized_loss.h"

namespace torchqn::detail {

/// The covariance is s^2 (J'J + D)^-1, where s^2 = r'r / (observations - parameters), or under a
/// robust loss Huber's counterpart of that. With `absolute_sigma`, s is 1. For a likelihood it is
/// the inverse of the loss's Gauss-Newton matrix.
///
/// It throws if the residuals do not determine the parameters, and warns unless they are at the
/// minimum. `status` is that of the last step().
FitStatistics statistics_of(const LinearizedLoss& loss, Status status, bool absolute_sigma);

// The rest is shared with the fits of a batch.

/// The factor on (J'J)^-1 for a robust loss, from the sum of psi^2, and the means of psi' and of
/// its square. The arguments are numbers or tensors.
auto huber_variance(const auto& count, const auto& size, const auto& squares, const auto& mean,
                    const auto& mean_square) {
  const auto correction = 1 + (size / count * ((mean_square / (mean * mean)) - 1));
  return (correction / mean) * (correction / mean) * squares / (count - size);
}

/// The r'r that one unit of chi-square amounts to, for a loss that is a sum. Empty if the loss is
/// another function of it.
std::optional<double> known_variance_of(bool is_likelihood, bool is_robust, bool has_constants,
                                        bool is_chi_square);
/// Throws unless there is such a variance, and warns if it may not be the one that was meant.
void check_known_variance(bool is_known, bool has_partial_mean);

}  // namespace torchqn::detail
