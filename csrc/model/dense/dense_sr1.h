#pragma once

#include "model/dense/dense_model.h"
#include "model/eigen_model.h"

namespace torchqn::detail {

/// A dense Hessian B with the symmetric rank-one update. Each change of it costs an
/// eigendecomposition.
class DenseSR1 final : public DenseModel {
 public:
  struct Config {
    int64_t max_bytes;
  };

  using DenseModel::DenseModel;
  /// B, its eigenvectors, and LAPACK's workspace.
  void configure(Config config) { check_size(config.max_bytes, 4, "LSR1"); }

  Proposal minimize_within(Workspace& workspace, const Point& origin, double radius) override;
  bool update(Workspace& workspace, Pair& pair) override;
  void inverse_product(Tensor& out, const Tensor& vector) override;
  Spectrum spectrum() override;

 private:
  const EigenModel& decomposed();

  std::optional<EigenModel> decomposed_;
};

}  // namespace torchqn::detail
