// For a loss that is the sum of rho(r) over N observations, with psi = rho', the covariance of n
// parameters is (Huber 1981, section 7.6)
//
//     K^2 [sum psi^2 / (N - n)] / mean(psi')^2 (J'J)^-1,
//     K = 1 + (n / N) var(psi') / mean(psi')^2.
//
// J has the nominal weights here, and not those that the robust loss has lowered. For plain squares
// psi' is constant, and this is s^2 (J'J)^-1.
#include "inference/fit_errors.h"

#include <ATen/TensorOperators.h>

namespace torchqn::detail {

double LossMeaning::known_variance() const {
  if (is_likelihood || (normalization.has_constants && !is_robust)) {
    // A negative log-likelihood is half of chi-square.
    return 0.5 / normalization.count;
  }
  return is_chi_square && !is_robust ? 1 / normalization.count : NAN;
}

Tensor noise_variances(const Tensor& sums_of_squares, const Tensor& freedom) {
  return (sums_of_squares / freedom).masked_fill_(freedom <= 0, NAN);
}

Tensor robust_variances(const Tensor& sums, const Tensor& observations, const Tensor& freedom) {
  const Tensor mean = sums.select(1, 1) / observations;
  const Tensor spread = (sums.select(1, 2) / observations / mean.square()) - 1;
  const Tensor correction = 1 + ((1 - (freedom / observations)) * spread);
  return ((correction / mean).square() * noise_variances(sums.select(1, 0), freedom))
      .where(mean > 0, NAN);
}

Tensor FitErrors::covariances(bool absolute_sigma) const {
  if (!absolute_sigma && !is_likelihood) {
    TORCH_CHECK_VALUE(variances.defined(),
                      "covariance() cannot estimate the noise from correlated residuals whose loss "
                      "has a constant added. Leave the constant out");
    return inverses * variances.view({-1, 1, 1});
  }
  TORCH_CHECK_VALUE(
      !std::isnan(known_variance),
      "absolute_sigma needs a loss that is chi-square itself: the sum of the squares "
      "of the residuals over their standard deviations. This one is a robust loss, or "
      "another function of the squares. Return that sum, or leave absolute_sigma out");
  if (has_partial_mean) {
    TORCH_WARN(
        "torchqn: a term of the loss is a mean, and so counts as one observation in the "
        "covariance. Use a sum for it");
  }
  return inverses * known_variance;
}

}  // namespace torchqn::detail
