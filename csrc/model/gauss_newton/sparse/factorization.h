// The two ways to factor a sparse symmetric matrix. Each is prepared once for a pattern.
#pragma once

#include <ATen/core/Tensor.h>

#include <memory>

#include "residuals/jacobian/sparse/sparsity.h"

namespace torchqn::detail {

using at::Tensor;

/// Of one matrix. All arguments and results are on the host in float64.
class SparseFactors {
 public:
  virtual ~SparseFactors() = default;

  /// For each row of a matrix of right sides.
  [[nodiscard]] virtual Tensor solve(const Tensor& targets) const = 0;
  /// The entries of the inverse where the upper triangle has its own.
  [[nodiscard]] virtual Tensor selected_inverse() const = 0;
};

class Factorization {
 public:
  virtual ~Factorization() = default;

  /// From the values of the upper triangle. Null unless the matrix is positive definite.
  [[nodiscard]] virtual std::shared_ptr<const SparseFactors> factor(const Tensor& values) const = 0;
  /// The multiplications in that, apart from those in dense blocks.
  [[nodiscard]] virtual double work() const { return 0; }
};

// Both are null if they do not apply, or need more than so many float64 values.

/// Eliminates independent blocks on the device, and factors the rest densely.
std::unique_ptr<Factorization> by_block_elimination(const Sparsity& upper, double most_values,
                                                    at::TensorOptions wide);
std::unique_ptr<Factorization> by_sparse_cholesky(const Sparsity& upper, double most_values);

}  // namespace torchqn::detail
