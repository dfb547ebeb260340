#include "model/gauss_newton/sparse/sparse_structure.h"

#include <ATen/record_function.h>

namespace torchqn::detail {

std::shared_ptr<const SparseStructure> SparseStructure::of(
    const SparseJacobian& jacobian, std::shared_ptr<const SparseStructure> earlier,
    int64_t max_bytes, at::TensorOptions wide) {
  earlier = earlier && earlier->max_bytes == max_bytes ? earlier : nullptr;
  if (earlier && earlier->product.jacobian() == *jacobian.pattern()) {
    return earlier;
  }
  // An entry of J'J is held twice, and has an index.
  constexpr double kValuesForEntry = 2.5;
  const double most_values = static_cast<double>(max_bytes) / sizeof(double);
  auto structure = std::make_shared<SparseStructure>(
      SparseStructure{.product = NormalProduct(jacobian.pattern(), most_values / kValuesForEntry),
                      .factorization = nullptr,
                      .max_bytes = max_bytes,
                      .has_warned = earlier && earlier->has_warned});
  const Sparsity& upper = structure->product.upper();
  if (earlier && earlier->product.upper() == upper) {
    structure->factorization = earlier->factorization;
  } else if (upper.height() > 0) {
    RECORD_USER_SCOPE("torchqn::ordering");
    const double left = most_values - (kValuesForEntry * static_cast<double>(upper.size()));
    structure->factorization = by_block_elimination(upper, left, wide);
    if (!structure->factorization) {
      structure->factorization = by_sparse_cholesky(upper, left);
    }
  }
  return structure;
}

}  // namespace torchqn::detail
