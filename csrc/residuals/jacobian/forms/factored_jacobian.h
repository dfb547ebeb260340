#pragma once

#include "residuals/jacobian/jacobian.h"
#include "vectors/vector_space.h"

namespace torchqn::detail {

/// Work that forms rows of J forms about this many values at a time.
constexpr int64_t kValuesInCache = int64_t{1} << 18U;

/// Some rows of J for one parameter, in factors. Row i is the sum over t of the outer products of
/// left[i, t] and right[i, t]. If a row is not an outer product, `left` holds the whole row and
/// `right` is 1.
struct JacobianPart {
  /// From whole rows.
  static JacobianPart of_matrix(size_t parameter, int64_t first_row, const Tensor& matrix);

  [[nodiscard]] int64_t rows() const { return left.size(0); }
  [[nodiscard]] bool is_in_factors() const { return right.size(2) > 1; }
  [[nodiscard]] JacobianPart some_rows(int64_t first, int64_t count) const;
  /// Some of the rows, as a matrix.
  [[nodiscard]] Tensor matrix(int64_t first, int64_t count) const;
  /// Adds weights' J to a vector of the parameter's values.
  void add_transposed_product(const Tensor& sum, const Tensor& weights) const;

  size_t parameter;
  int64_t first_row;
  Tensor left;
  Tensor right;
  /// A factor on each column, such as a mask. Undefined if there is none.
  Tensor column_scales = {};
};

/// A Jacobian whose rows are at hand, in parts. The parts of one parameter have no row in common,
/// and are in the order of their rows.
class FactoredJacobian : public Jacobian {
 public:
  /// `shapes` are those of the parameters' real values.
  FactoredJacobian(int64_t rows, const std::vector<std::vector<int64_t>>& shapes,
                   std::vector<JacobianPart> parts);
  /// For one that `has_rows`.
  static const FactoredJacobian& of(const Jacobian& jacobian) {
    return dynamic_cast<const FactoredJacobian&>(jacobian);
  }

  [[nodiscard]] size_t parameters() const { return row_lengths_.size(); }
  [[nodiscard]] int64_t first_column(size_t parameter) const { return offsets_[parameter]; }
  [[nodiscard]] int64_t columns_of(size_t parameter) const {
    return offsets_[parameter + 1] - offsets_[parameter];
  }
  /// Of a parameter that is a matrix, and otherwise 1. Tiles of columns are quickest to write if
  /// they are multiples of it.
  [[nodiscard]] int64_t row_length(size_t parameter) const { return row_lengths_[parameter]; }
  [[nodiscard]] const std::vector<JacobianPart>& parts() const { return parts_; }

  [[nodiscard]] Tensor times(const Tensor& vector) const override;
  [[nodiscard]] Tensor transposed_times(const Tensor& vector) const override;
  /// It shares this one's memory.
  [[nodiscard]] std::shared_ptr<const Jacobian> with_column_scales(
      const Tensor& scales) const override;
  [[nodiscard]] bool has_rows() const override { return true; }
  void write_tile(const Tensor& out, int64_t first_row, int64_t first_column) const override;
  [[nodiscard]] Tensor squared_norm(at::TensorOptions wide) const override;
  [[nodiscard]] double size_in_memory() const override;

 private:
  [[nodiscard]] Tensor of_parameter(const Tensor& vector, const JacobianPart& part) const;

  std::vector<int64_t> offsets_ = {0};
  std::vector<int64_t> row_lengths_;
  std::vector<JacobianPart> parts_;
};

}  // namespace torchqn::detail
