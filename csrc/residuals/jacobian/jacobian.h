#pragma once

#include <torchqn/report.h>

#include "residuals/jacobian/memory_limit.h"
#include "residuals/loss/residuals.h"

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
  /// Each part is counted in `memory` before it is formed, and is checked against autograd.
  /// `poll()` is called during long work.
  Jacobian(const Residuals& residuals, MemoryLimit memory, const std::function<void()>& poll);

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
  /// The parameters for which J' seed is not, for some block, the product that autograd gave.
  [[nodiscard]] std::vector<size_t> wrong_parameters(
      const Residuals& residuals, const Tensor& seed,
      const std::vector<std::vector<Tensor>>& expected) const;
  /// For each parameter, how far its error is above what rounding explains, in one block's rows.
  [[nodiscard]] Tensor excess_errors(const Layout& layout, const Tensor& seed, int64_t first_row,
                                     const Tensor& block,
                                     const std::vector<Tensor>& expected) const;
  /// Makes the columns of the held values zero.
  void hold(const Tensor& held, MemoryLimit& memory);
  [[nodiscard]] Tensor of_parameter(const Tensor& vector, const JacobianPart& part) const;
  void set_dense(const Tensor& matrix, const std::vector<size_t>& parameters,
                 JacobianMethod method);

  std::vector<int64_t> offsets_ = {0};
  /// The residual of each row.
  Tensor order_;
  std::vector<JacobianPart> parts_;
  std::vector<JacobianMethod> methods_;
};

}  // namespace torchqn::detail
