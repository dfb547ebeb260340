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
  void write_tile(const Tensor& out, int64_t first_row, int64_t first_column) const override {
    out.copy_(matrix_.narrow(0, first_row, out.size(0)).narrow(1, first_column, out.size(1)));
  }

 private:
  Tensor matrix_;
};

}  // namespace torchqn::detail
