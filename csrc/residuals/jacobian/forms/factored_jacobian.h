#pragma once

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
  /// Adds weights' J to a vector of the parameter's values, for the rows from `first` on.
  void add_transposed_product(const Tensor& sum, int64_t first, const Tensor& weights) const;

  size_t parameter;
  int64_t first_row;
  Tensor left;
  Tensor right;
  /// A factor on each column, such as a mask. Undefined if there is none.
  Tensor column_scales = {};
};

/// Jv and J'w, for a Jacobian whose rows are not at hand.
class JacobianProducts {
 public:
  JacobianProducts() = default;
  JacobianProducts(const JacobianProducts&) = delete;
  JacobianProducts& operator=(const JacobianProducts&) = delete;
  virtual ~JacobianProducts() = default;

  [[nodiscard]] virtual Tensor times(const Tensor& vector) const = 0;
  [[nodiscard]] virtual Tensor transposed_times(const Tensor& vector) const = 0;
};

/// The Jacobian of this rank's residuals by all the parameters, in the wide dtype. The parts of one
/// parameter have no row in common, and are in the order of their rows.
class Jacobian {
 public:
  /// `shapes` are those of the parameters' real values.
  Jacobian(int64_t rows, const std::vector<std::vector<int64_t>>& shapes,
           std::vector<JacobianPart> parts);
  /// From a whole matrix, as that of one parameter.
  explicit Jacobian(const Tensor& matrix);
  /// One that has no parts.
  Jacobian(int64_t rows, int64_t columns, std::shared_ptr<const JacobianProducts> products);

  [[nodiscard]] bool has_rows() const { return products_ == nullptr; }
  [[nodiscard]] int64_t rows() const { return rows_; }
  [[nodiscard]] int64_t columns() const { return offsets_.back(); }
  [[nodiscard]] size_t parameters() const { return row_lengths_.size(); }
  [[nodiscard]] int64_t first_column(size_t parameter) const { return offsets_[parameter]; }
  [[nodiscard]] int64_t columns_of(size_t parameter) const {
    return offsets_[parameter + 1] - offsets_[parameter];
  }
  /// Of a parameter that is a matrix, and otherwise 1. Blocks of columns are quickest to write if
  /// they are multiples of it.
  [[nodiscard]] int64_t row_length(size_t parameter) const { return row_lengths_[parameter]; }
  [[nodiscard]] const std::vector<JacobianPart>& parts() const { return parts_; }

  /// The same with a factor on each column. It shares this one's memory.
  [[nodiscard]] Jacobian with_column_scales(const Tensor& scales) const;

  [[nodiscard]] Tensor times(const Tensor& vector) const;
  [[nodiscard]] Tensor transposed_times(const Tensor& vector) const;
  /// Adds the sum of the squares of all entries, which is the trace of J'J, to a scalar. Without
  /// rows it is an estimate.
  void add_squared_norm(const Tensor& sum) const;
  /// Adds an estimate of the diagonal of J'J to a vector, from a few products.
  void estimate_column_squares(const Tensor& sums) const;
  /// The values that it holds.
  [[nodiscard]] double size_in_memory() const;
  /// Fills `out` with the entries from this row and column on. Without rows, each takes a product.
  void write_tile(const Tensor& out, int64_t first_row, int64_t first_column) const;

 private:
  [[nodiscard]] Tensor of_parameter(const Tensor& vector, const JacobianPart& part) const;

  int64_t rows_;
  std::vector<int64_t> offsets_ = {0};
  std::vector<int64_t> row_lengths_;
  std::vector<JacobianPart> parts_;
  std::shared_ptr<const JacobianProducts> products_;
};

}  // namespace torchqn::detail
