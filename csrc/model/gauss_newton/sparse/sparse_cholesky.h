// Eigen's sparse Cholesky factorisation. There is no torch in here, and no Eigen outside.
#pragma once

#include <memory>

#include "residuals/jacobian/sparse/sparsity.h"

namespace torchqn::detail {

/// For the symmetric matrices whose upper triangles have one pattern. All values are in its order.
class SparseCholesky {
 public:
  /// Finds an ordering. Null if the factor would have more entries than that, or if the library has
  /// been built without Eigen.
  static std::unique_ptr<SparseCholesky> of(const Sparsity& upper, double most_entries);

  virtual ~SparseCholesky() = default;

  /// The multiplications in `factor`.
  [[nodiscard]] virtual double work() const = 0;
  /// With the same ordering, and room for a factor of its own.
  [[nodiscard]] virtual std::unique_ptr<SparseCholesky> another() const = 0;

  /// Returns whether the matrix is positive definite.
  virtual bool factor(const double* values) = 0;
  virtual void solve_in_place(double* vector) const = 0;
  /// The entries of the inverse where the matrix has its own.
  virtual void select_from_inverse(double* values) const = 0;
};

}  // namespace torchqn::detail
