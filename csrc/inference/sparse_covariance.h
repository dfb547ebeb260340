#pragma once

#include "model/fit/sparse_fit.h"

namespace torchqn::detail {

/// The covariance of a sparse fit, which is held as the factors of its inverse. Its results are on
/// the parameters' device.
class TORCHQN_API SparseCovariance {
 public:
  /// It is `factor` times the inverse of the fit's matrix, which must have its factors.
  SparseCovariance(std::shared_ptr<SparseFit> fit, double factor, const LinearizedLoss& loss);

  [[nodiscard]] const Tensor& variances() const { return variances_; }
  /// Of a tensor with its graph from the parameters, as a vector.
  [[nodiscard]] Tensor variances_of(const Tensor& values, const Leaves& leaves) const;
  /// It throws if that does not fit in the memory.
  [[nodiscard]] Tensor matrix() const;

 private:
  std::shared_ptr<SparseFit> fit_;
  double factor_;
  int64_t max_bytes_;
  Tensor variances_;
};

}  // namespace torchqn::detail
