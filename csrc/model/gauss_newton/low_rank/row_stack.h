#pragma once

#include "vectors/vector_space.h"

namespace torchqn::detail {

/// A matrix M that grows by rows. It is stored in chunks, so that it never has to be copied. The
/// operands of its products are one vector, or several as the rows of a matrix.
class RowStack {
 public:
  RowStack(int64_t length, int64_t most_rows, at::TensorOptions options)
      : length_(length), most_rows_(most_rows), options_(options) {}

  [[nodiscard]] int64_t rows() const { return rows_; }
  void append(const Tensor& rows);
  /// Keeps the first `rows`.
  void truncate(int64_t rows) { rows_ = rows; }

  /// x M'
  [[nodiscard]] Tensor products_with(const Tensor& x) const;
  /// Adds `factor` times `weights` M to `sum`, and returns that.
  [[nodiscard]] Tensor add_combination(Tensor sum, const Tensor& weights, double factor = 1) const;
  /// Some columns, as rows.
  [[nodiscard]] Tensor columns_at(const Tensor& indices) const;

 private:
  /// The part of each chunk that is in use.
  [[nodiscard]] std::vector<Tensor> filled() const;

  int64_t length_;
  int64_t most_rows_;
  at::TensorOptions options_;
  std::vector<Tensor> chunks_;
  int64_t rows_ = 0;
};

}  // namespace torchqn::detail
