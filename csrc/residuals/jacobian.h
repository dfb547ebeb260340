#pragma once

#include <torchqn/report.h>

#include "residuals/residuals.h"

namespace torchqn::detail {

/// Some rows of J for one parameter, in factors. Row i is the sum over t of the outer products of
/// left[i, t] and right[i, t]. Rows that have no such structure are all of `left`, beside ones.
struct JacobianPart {
  [[nodiscard]] int64_t rows() const { return left.size(0); }

  size_t parameter;
  int64_t first_row;
  Tensor left;
  Tensor right;
};

/// The Jacobian of this rank's residuals by all the parameters, in the wide dtype. Its rows are in
/// an order of its own, which keeps those of each backward pass together.
class Jacobian {
 public:
  /// Each part is checked against autograd. `reserve(values)` is called, and may throw, before any
  /// that is not in factors is formed, and `poll()` while that goes on.
  Jacobian(const Residuals& residuals, const std::function<void(int64_t)>& reserve,
           const std::function<void()>& poll);

  [[nodiscard]] int64_t rows() const { return order_.numel(); }
  [[nodiscard]] int64_t columns() const { return offsets_.back(); }
  [[nodiscard]] int64_t first_column(size_t parameter) const { return offsets_[parameter]; }
  [[nodiscard]] const std::vector<JacobianPart>& parts() const { return parts_; }
  /// For each parameter.
  [[nodiscard]] const std::vector<JacobianMethod>& methods() const { return methods_; }

  /// A vector with an entry for each residual, in the order of the rows.
  [[nodiscard]] Tensor in_row_order(const Tensor& values) const;
  [[nodiscard]] Tensor times(const Tensor& vector) const;
  [[nodiscard]] Tensor transposed_times(const Tensor& vector) const;
  /// The sum of the squares of all entries, which is the trace of J'J.
  [[nodiscard]] Tensor squared_norm() const;
  /// Fills `out` with the entries from this row and column on. Its columns must not cut a row of a
  /// parameter that is a matrix.
  void write_block(const Tensor& out, int64_t first_row, int64_t first_column) const;

 private:
  /// The parameters, among those that autograd gives a gradient, for which J' seed is not that.
  [[nodiscard]] std::vector<size_t> wrong_parameters(const Tensor& seed,
                                                     const std::vector<Tensor>& expected) const;
  [[nodiscard]] Tensor of_parameter(const Tensor& vector, const JacobianPart& part) const;
  void set_dense(const Tensor& matrix, const std::vector<size_t>& parameters,
                 JacobianMethod method);

  std::vector<int64_t> offsets_ = {0};
  /// The residual of each row.
  Tensor order_;
  std::vector<JacobianPart> parts_;
  std::vector<JacobianMethod> methods_;
  double tolerance_ = 0;
};

}  // namespace torchqn::detail
