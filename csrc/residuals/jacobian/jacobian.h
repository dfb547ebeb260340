#pragma once

#include <ATen/core/Tensor.h>

#include <memory>

namespace torchqn::detail {

using at::Tensor;

/// The Jacobian of this rank's residuals by all the parameters, in the wide dtype. Each way to hold
/// one is a class in forms/. A form needs only the products, from which all else follows slowly.
class Jacobian {
 public:
  Jacobian(int64_t rows, int64_t columns) : rows_(rows), columns_(columns) {}
  virtual ~Jacobian() = default;

  [[nodiscard]] int64_t rows() const { return rows_; }
  [[nodiscard]] int64_t columns() const { return columns_; }

  [[nodiscard]] virtual Tensor times(const Tensor& vector) const = 0;
  [[nodiscard]] virtual Tensor transposed_times(const Tensor& vector) const = 0;
  /// The same with a factor on each column.
  [[nodiscard]] virtual std::shared_ptr<const Jacobian> with_column_scales(
      const Tensor& scales) const = 0;

  /// Whether its entries are at hand. If not, each row of a tile takes a product.
  [[nodiscard]] virtual bool has_rows() const { return false; }
  /// Undefined unless it is held as one matrix.
  [[nodiscard]] virtual Tensor whole_matrix() const { return {}; }
  /// Fills `out` with the entries from this row and column on.
  virtual void write_tile(const Tensor& out, int64_t first_row, int64_t first_column) const;
  /// The sum of the squares of all entries, which is the trace of J'J. It may be an estimate.
  [[nodiscard]] virtual Tensor squared_norm(at::TensorOptions wide) const {
    return estimate_column_squares(wide).sum();
  }
  /// The diagonal of J'J, roughly, from a few products.
  [[nodiscard]] Tensor estimate_column_squares(at::TensorOptions wide) const;
  /// The values that it holds.
  [[nodiscard]] virtual double size_in_memory() const { return 0; }

 private:
  int64_t rows_;
  int64_t columns_;
};

}  // namespace torchqn::detail
