#include "residuals/jacobian/forms/sparse_jacobian.h"

#include <ATen/ops/from_blob.h>
#include <ATen/ops/tensor.h>

#include "vectors/vector_space.h"

namespace torchqn::detail {

Tensor view_of(IndexSpan indices) {
  return at::from_blob(const_cast<int32_t*>(indices.data()), {std::ssize(indices)}, at::kInt);
}

Tensor SparseJacobian::times(const Tensor& vector) const {
  const Tensor product = values_.new_empty({rows()});
  pattern_->multiply(values_.const_data_ptr<double>(),
                     wide_on_host(vector).const_data_ptr<double>(),
                     product.mutable_data_ptr<double>());
  return product.to(vector.options());
}

Tensor SparseJacobian::transposed_times(const Tensor& vector) const {
  const Tensor sum = values_.new_zeros({columns()});
  pattern_->add_transposed_product(values_.const_data_ptr<double>(),
                                   wide_on_host(vector).const_data_ptr<double>(),
                                   sum.mutable_data_ptr<double>());
  return sum.to(vector.options());
}

Tensor SparseJacobian::column_squares() const {
  if (!column_squares_.defined()) {
    column_squares_ =
        SparseJacobian(pattern_, values_.square()).transposed_times(values_.new_ones({rows()}));
  }
  return column_squares_.clone();
}

Tensor SparseJacobian::entries_in_rows() const {
  return SparseJacobian(pattern_, values_.ne(0).to(at::kDouble))
      .times(values_.new_ones({columns()}));
}

SparseJacobian SparseJacobian::with_row_factors(const Tensor& factors) const {
  const Tensor lengths = at::tensor(pattern_->starts).diff();
  return {pattern_, wide_on_host(factors).repeat_interleave(lengths).mul_(values_)};
}

std::shared_ptr<const Jacobian> SparseJacobian::with_column_scales(const Tensor& scales) const {
  return std::make_shared<SparseJacobian>(
      pattern_, wide_on_host(scales).index_select(0, view_of(pattern_->indices)).mul_(values_));
}

void SparseJacobian::write_tile(const Tensor& out, int64_t first_row, int64_t first_column) const {
  const Tensor tile = values_.new_zeros({out.size(0), columns()});
  auto entries = tile.accessor<double, 2>();
  const auto* value = values_.const_data_ptr<double>() + pattern_->starts[first_row];
  for (int64_t row = 0; row < entries.size(0); ++row) {
    for (const int32_t column : (*pattern_)[first_row + row]) {
      entries[row][column] = *value++;
    }
  }
  out.copy_(tile.narrow(1, first_column, out.size(1)));
}

}  // namespace torchqn::detail
