#pragma once

#include "model/gauss_newton/linearization.h"
#include "model/gauss_newton/low_rank/row_stack.h"

namespace torchqn::detail {

/// Orthonormal vectors of parameters Q, their images F = AQ, and the damped least-squares problem
/// within their span. One vector, or each row of a matrix, is an operand.
///
/// Each rank has its own rows of F, and a slice of each vector of Q. The small matrices are the
/// same on all ranks, which must call each function together.
class StepSubspace {
 public:
  StepSubspace(const Linearization& linear, int64_t capacity);

  [[nodiscard]] int64_t size() const { return vectors_.rows(); }
  [[nodiscard]] int64_t capacity() const { return capacity_; }

  /// This rank's slice of whole vectors, and the inverse of that.
  [[nodiscard]] Tensor slice_of(const Tensor& whole) const;
  [[nodiscard]] Tensor whole_of(const Tensor& slice) const;

  /// Qz as a slice, and Fz.
  [[nodiscard]] Tensor vector_at(const Tensor& coordinates) const;
  [[nodiscard]] Tensor image_at(const Tensor& coordinates) const;
  [[nodiscard]] const RowStack& vectors() const { return vectors_; }
  [[nodiscard]] const RowStack& images() const { return images_; }
  /// Takes out of slices what lies in the subspace, in place. It must be repeated if that leaves
  /// little of them.
  [[nodiscard]] Tensor project_out(Tensor slices) const;

  /// The slices must be orthonormal, and orthogonal to the subspace.
  void append(const Tensor& slices, const Tensor& images);
  /// Keeps the first `size` vectors.
  void truncate(int64_t size);

  /// Factors F'F + damping I. From then on, vectors must be appended one at a time.
  void factor(double damping);
  /// F'r + Q'p, for a slice of p or an undefined one.
  [[nodiscard]] Tensor slopes_of(const Tensor& residuals, const Tensor& penalty_slopes) const;
  /// The z that minimises 2 slopes'z + |Fz|^2 + damping |z|^2.
  [[nodiscard]] Tensor minimum_for(const Tensor& slopes) const;
  /// That of F (F'F + damping I)^-1 F'.
  [[nodiscard]] double hat_trace() const;

 private:
  const Linearization& linear_;
  int64_t capacity_;
  int64_t first_column_;
  int64_t columns_;
  RowStack vectors_;
  RowStack images_;
  /// The lower triangle of F'F, in the blocks of rows that were appended.
  std::vector<Tensor> gram_;
  double damping_ = 0;
  /// Lower triangular. Undefined before `factor`.
  Tensor triangle_;
};

}  // namespace torchqn::detail
