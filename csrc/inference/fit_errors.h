// From a loss's meaning and its curvature to a covariance, for a single fit and for a batch.
#pragma once

#include <ATen/core/Tensor.h>

#include "residuals/loss/normalization.h"

namespace torchqn::detail {

using at::Tensor;

/// What a loss is, as far as error bars need to know.
struct LossMeaning {
  /// The r'r that one unit of chi-square amounts to. NaN if the loss is another function of it.
  [[nodiscard]] double known_variance() const;

  Normalization normalization;
  /// Whether it is a negative log-likelihood.
  bool is_likelihood = false;
  bool is_robust = false;
  /// Whether it is the weighted sum of its squares itself.
  bool is_chi_square = true;
};

/// What some fits leave for their covariance. Each tensor has a row for each fit, in float64.
struct FitErrors {
  /// s^2 (J'J + D)^-1. With `absolute_sigma`, and for a likelihood, s^2 is the known variance.
  [[nodiscard]] Tensor covariances(bool absolute_sigma) const;

  /// (J'J + D)^-1, with zeros for a value that is held. NaN for a fit that is not determined.
  Tensor inverses;
  /// s^2 as the residuals show it. Undefined if they cannot.
  Tensor variances;
  double known_variance = 0;
  bool is_likelihood = false;
  /// Whether only some terms of the loss are means.
  bool has_partial_mean = false;
};

/// s^2 for plain squares. NaN for a fit that has no degrees of freedom.
Tensor noise_variances(const Tensor& sums_of_squares, const Tensor& freedom);
/// Its counterpart for a robust loss, from WeightedSquares::robust_sums. NaN too if most residuals
/// are outliers.
Tensor robust_variances(const Tensor& sums, const Tensor& observations, const Tensor& freedom);

}  // namespace torchqn::detail
