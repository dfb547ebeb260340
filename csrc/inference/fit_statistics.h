#pragma once

#include <ATen/core/Tensor.h>

#include <optional>

namespace torchqn::detail {

struct FitStatistics {
  at::Tensor covariance;
  /// The observations less the free values, and the sum of squares over that. They are empty for
  /// a likelihood, and the second also under a robust loss.
  std::optional<int64_t> degrees_of_freedom;
  std::optional<double> reduced_chi_square;
};

}  // namespace torchqn::detail
