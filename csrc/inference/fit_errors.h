// From a loss's meaning and its curvature to a covariance, for every method, alone and in a batch.
#pragma once

#include <map>

#include "inference/meaning.h"
#include "inference/sparse_covariance.h"

namespace torchqn::detail {

struct TORCHQN_API FitErrors {
  /// For the fits that `is_wanted` chooses, or for one if that is undefined.
  static FitErrors of(const FitEvidence& evidence, int64_t values, const ErrorOptions& options,
                      const Tensor& is_wanted = {});

  /// [fits, values, values], even for a sparse fit.
  [[nodiscard]] Tensor matrices() const {
    return sparse ? sparse->matrix().unsqueeze(0) : covariances;
  }
  /// Throws the reason why the first fit has no covariance, if there is one.
  void check_first() const;
  /// Those of `values`, which have a graph from the parameters, and in a batch a row for each fit.
  /// They come from the first derivatives (the delta method). If `values` is undefined, those of
  /// the parameters, end to end.
  [[nodiscard]] Tensor standard_errors(const Tensor& values, const Leaves& leaves,
                                       bool noise) const;
  /// The same for a function of one tensor, which may be empty.
  [[nodiscard]] Tensor standard_errors(const std::function<Tensor(const Tensor&)>& function,
                                       const Tensor& point, bool noise) const;

  /// [fits, values, values] and [fits]. NaN for a fit that has none. The second stays on the host.
  Tensor covariances;
  Tensor noise_variances;
  /// For a sparse fit, this takes the place of `covariances`.
  std::shared_ptr<SparseCovariance> sparse = nullptr;
  /// Of the first fit.
  Meaning meaning = {};
  std::map<int64_t, Meaning> failures = {};
  /// The number of fits that are too far from their minima for their error bars.
  int64_t far_from_minimum = 0;
};

}  // namespace torchqn::detail
