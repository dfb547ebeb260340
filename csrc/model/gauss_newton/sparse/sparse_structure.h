#pragma once

#include "model/gauss_newton/sparse/factorization.h"
#include "model/gauss_newton/sparse/normal_product.h"
#include "residuals/jacobian/forms/sparse_jacobian.h"

namespace torchqn::detail {

/// All that the sparse solver finds from the pattern of J alone.
struct SparseStructure {
  /// It takes from the `earlier` one, which may be null, whatever still holds. So that changes no
  /// result.
  static std::shared_ptr<const SparseStructure> of(const SparseJacobian& jacobian,
                                                   std::shared_ptr<const SparseStructure> earlier,
                                                   int64_t max_bytes, at::TensorOptions wide);

  NormalProduct product;
  /// Null if none fits in the memory.
  std::shared_ptr<const Factorization> factorization;
  int64_t max_bytes;
  /// Of the lack of one.
  mutable bool has_warned = false;
};

}  // namespace torchqn::detail
