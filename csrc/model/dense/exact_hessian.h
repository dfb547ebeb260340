#pragma once

#include "model/dense/dense_model.h"

namespace torchqn::detail {

/// The Hessian at the origin of the last iteration, plus as small a multiple of the identity as
/// makes it positive definite.
class ExactHessian final : public DenseModel {
 public:
  struct Config {
    int64_t max_bytes;
  };

  using DenseModel::DenseModel;
  /// The last Hessian, the new one before and after it is made symmetric, and its factor.
  void configure(Config config) { check_size(config.max_bytes, 4, "LBFGS with pairs='hvp'"); }

  Direction direction(Workspace& workspace, const Point& origin) override;
  void inverse_product(Tensor& out, const Tensor& vector) override;
  Spectrum spectrum() override;

 private:
  [[nodiscard]] Tensor evaluate(Workspace& workspace, const Point& origin) const;
};

}  // namespace torchqn::detail
