#pragma once

#include "residuals/jacobian/jacobian.h"
#include "residuals/jacobian/sparse/sparsity.h"

namespace torchqn::detail {

/// In compressed rows, on the host in float64. Its results are on the device of their arguments.
class SparseJacobian final : public Jacobian {
 public:
  SparseJacobian(std::shared_ptr<const Sparsity> pattern, Tensor values)
      : Jacobian(pattern->height(), pattern->width),
        pattern_(std::move(pattern)),
        values_(std::move(values)) {}
  /// Null for any other form.
  static const SparseJacobian* of(const Jacobian& jacobian) {
    return dynamic_cast<const SparseJacobian*>(&jacobian);
  }

  [[nodiscard]] const std::shared_ptr<const Sparsity>& pattern() const { return pattern_; }
  [[nodiscard]] const Tensor& values() const { return values_; }
  /// These two are on the host: the diagonal of J'J, and how many entries of a row are not zero.
  [[nodiscard]] Tensor column_squares() const;
  [[nodiscard]] Tensor entries_in_rows() const;
  [[nodiscard]] SparseJacobian with_row_factors(const Tensor& factors) const;

  [[nodiscard]] Tensor times(const Tensor& vector) const override;
  [[nodiscard]] Tensor transposed_times(const Tensor& vector) const override;
  /// It keeps the pattern.
  [[nodiscard]] std::shared_ptr<const Jacobian> with_column_scales(
      const Tensor& scales) const override;
  [[nodiscard]] bool has_rows() const override { return true; }
  void write_tile(const Tensor& out, int64_t first_row, int64_t first_column) const override;
  [[nodiscard]] Tensor squared_norm(at::TensorOptions wide) const override {
    return values_.dot(values_).to(wide);
  }
  [[nodiscard]] double size_in_memory() const override {
    return 1.5 * static_cast<double>(values_.numel());
  }

 private:
  std::shared_ptr<const Sparsity> pattern_;
  Tensor values_;
  mutable Tensor column_squares_;
};

/// A view on the host, which lasts as long as they do.
Tensor view_of(IndexSpan indices);

}  // namespace torchqn::detail
