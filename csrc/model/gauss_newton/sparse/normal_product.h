// J'J for a sparse J. There is no torch in here.
#pragma once

#include <memory>

#include "residuals/jacobian/sparse/sparsity.h"

namespace torchqn::detail {

/// For all matrices of one pattern. A few long rows would fill J'J, and are left out of it.
class NormalProduct {
 public:
  NormalProduct(std::shared_ptr<const Sparsity> jacobian, double most_entries);

  [[nodiscard]] const Sparsity& jacobian() const { return *jacobian_; }
  [[nodiscard]] const Indices& dense_rows() const { return dense_rows_; }
  /// Of the upper triangle, whose rows each begin with the diagonal. It has no rows if it would
  /// have too many entries.
  [[nodiscard]] const Sparsity& upper() const { return upper_; }

  /// From J's values to those of that triangle.
  void compute(const double* values, double* products) const;

 private:
  /// The place of an entry of J, and the end of its row.
  struct RowTail {
    int64_t begin;
    int64_t end;
  };
  void find_pattern(double most_entries);

  std::shared_ptr<const Sparsity> jacobian_;
  Indices dense_rows_;
  /// The rows of each column, and for each of those the entries from that column on.
  Sparsity columns_;
  std::vector<RowTail> tails_;
  Sparsity upper_;
};

}  // namespace torchqn::detail
