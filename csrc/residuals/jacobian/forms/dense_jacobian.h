#pragma once

#include "residuals/jacobian/forms/factored_jacobian.h"

namespace torchqn::detail {

/// One matrix for all parameters, as a fit of a few values has. Each product is one call.
class DenseJacobian final : public FactoredJacobian {
 public:
  explicit DenseJacobian(const Tensor& matrix)
      : FactoredJacobian(matrix.size(0), {{matrix.size(1)}},
                         {JacobianPart::of_matrix(0, 0, matrix)}),
        matrix_(matrix) {}

  [[nodiscard]] Tensor times(const Tensor& vector) const override { return matrix_.mv(vector); }
  [[nodiscard]] Tensor transposed_times(const Tensor& vector) const override {
    return matrix_.t().mv(vector);
  }
  [[nodiscard]] Tensor whole_matrix() const override { return matrix_; }

 private:
  Tensor matrix_;
};

}  // namespace torchqn::detail
