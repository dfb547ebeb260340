#pragma once

#include <torchqn/report.h>

#include "model/gauss_newton/linearized_loss.h"

namespace torchqn::detail {

struct FitStatistics {
  at::Tensor covariance;
  /// The observations less the free values, and the sum of squares over that. They are empty for
  /// a likelihood, and the second also under a robust loss.
  std::optional<int64_t> degrees_of_freedom;
  std::optional<double> reduced_chi_square;
};

/// Those of a single fit, by the formulas of fit_errors.h. Where a batch's row would get NaN, this
/// throws and names the cause. It warns unless the fit is at its minimum. `status` is that of the
/// last step().
FitStatistics statistics_of(const LinearizedLoss& loss, Status status, bool absolute_sigma);

}  // namespace torchqn::detail
