#pragma once

#include <functional>

#include "model/gauss_newton/sparse/sparse_structure.h"

namespace torchqn::detail {

/// The matrix J'J + D, for a sparse J and a diagonal D that may change. It does each part of the
/// work when that is first needed. Its results are on the host in float64.
class SparseSystem {
 public:
  /// `poll` is called during long work. It may be empty.
  SparseSystem(SparseJacobian jacobian, std::shared_ptr<const SparseStructure> structure,
               std::function<void()> poll = {});

  /// The whole diagonal must then be positive.
  void set_diagonal(const Tensor& added);
  [[nodiscard]] const Tensor& diagonal() const { return diagonal_; }

  struct Solution {
    Tensor vector;
    /// Whether conjugate gradients have run out of iterations.
    bool is_truncated = false;
  };
  Solution solve(const Tensor& target);

  /// Whether its factors fit in the memory, and it has any. All that follows needs them.
  bool can_factor();
  /// The share by which the diagonal was raised, to make up for the rounding in the factorisation.
  [[nodiscard]] double shift() const { return shift_; }
  /// For each row of a matrix.
  [[nodiscard]] Tensor solve_each(const Tensor& targets) const;
  Tensor inverse_diagonal();
  /// g'(J'J + D)^-1 g for each row g. It is NaN if that joins two values which no row of J does.
  Tensor inverse_forms(const SparseJacobian& rows);

 private:
  [[nodiscard]] Solution by_conjugate_gradients(const Tensor& target, int64_t most) const;
  void add_dense_rows();
  const Tensor& selected_inverse();

  SparseJacobian jacobian_;
  std::shared_ptr<const SparseStructure> structure_;
  std::function<void()> poll_;
  /// The values of the upper triangle of J'J, and the places of its diagonal among them.
  Tensor products_;
  Tensor diagonal_places_;
  Tensor added_;
  Tensor diagonal_;
  double shift_ = 0;
  /// The next three are of the matrix without the dense rows. Q'Q is what those take from its
  /// inverse.
  std::shared_ptr<const SparseFactors> factors_;
  Tensor selected_inverse_;
  Tensor q_;
};

}  // namespace torchqn::detail
