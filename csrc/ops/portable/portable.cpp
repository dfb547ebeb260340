#include "ops/portable/portable.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/add.h>
#include <ATen/ops/empty_like.h>
#include <ATen/ops/mul.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/sub.h>
#include <c10/core/GradMode.h>

#include <algorithm>
#include <cmath>
#include <vector>

#include "ops/checks.h"
#include "ops/full_precision.h"
#include "ops/portable/row_matrices.h"

namespace torchqn::ops {
namespace {

Tensor wide(const Tensor& tensor) { return tensor.to(wide_dtype(tensor.device())); }

/// A vector in the dtype in which it is multiplied with the rows of a matrix.
Tensor as_factor(const Tensor& vector) { return Float64Sums::are_wanted() ? wide(vector) : vector; }

/// Host numbers, as sums on the device of `like`.
Tensor numbers_for(const Tensor& like, const Tensor& numbers) {
  const bool may_be_overwritten = numbers.is_cpu();
  return to_device(
      numbers.to(wide_dtype(like.device()), /*non_blocking=*/false, /*copy=*/may_be_overwritten),
      like.device());
}

bool fits_float32(double number) {
  return number == 0 || std::isnormal(static_cast<float>(number));
}

void warn_of_missing_kernels(const Tensor& vector) {
  if (vector.is_cuda() && !has_kernels(vector.device())) {
    TORCH_WARN_ONCE(
        "torchqn cannot use its CUDA kernels, because: ", cuda_obstacle(vector.device()),
        ". It uses the slower, portable operators instead. To build the kernels for this GPU and "
        "driver, see docs/how_to/gpu.md");
  }
}

void copy_from_flat(TensorList tensors, const Tensor& flat) {
  int64_t offset = 0;
  for (const Tensor& tensor : tensors) {
    tensor.copy_(flat.narrow(0, offset, tensor.numel()).view(tensor.sizes()));
    offset += tensor.numel();
  }
}

void write_combination(const Tensor& out, const Tensor& vector, TensorList rows,
                       const Tensor& coefficients) {
  const Tensor weights = numbers_for(vector, coefficients);
  // Coefficients on a device cannot be checked without a wait.
  const auto are_in_range = [&] {
    const Tensor values = coefficients.to(at::kDouble).contiguous();
    return std::ranges::all_of(c10::ArrayRef(values.const_data_ptr<double>(), values.numel()),
                               fits_float32);
  };
  const Tensor first = as_factor(vector);
  if (const auto matrices = RowMatrices::of(rows);
      matrices &&
      (first.scalar_type() == weights.scalar_type() || (coefficients.is_cpu() && are_in_range()))) {
    const Tensor own = weights.to(first.scalar_type());
    Tensor sum = out.scalar_type() == first.scalar_type() ? out : at::empty_like(first);
    matrices->add_to(at::mul_out(sum, first, own[0]), own.slice(0, 1));
    out.copy_(sum);
    return;
  }
  Tensor sum = wide(vector) * weights[0];
  for (int64_t i = 0; i < std::ssize(rows); ++i) {
    sum.addcmul_(wide(rows[i]), weights[i + 1]);
  }
  out.copy_(sum);
}

void take_difference(const Tensor& start, const Tensor& finish, const OptionalTensor& copy) {
  Tensor difference = start;
  at::sub_out(difference, finish, start);
  if (copy && copy->copy_(start).scalar_type() != start.scalar_type()) {
    start.copy_(*copy);
  }
}

}  // namespace

Tensor Portable::gather(const Tensor& out, TensorList tensors, double scale,
                        const OptionalTensor& against) {
  check_gather(out, tensors, against);
  warn_of_missing_kernels(out);
  const c10::NoGradGuard no_grad;
  int64_t offset = 0;
  for (const Tensor& tensor : tensors) {
    out.narrow(0, offset, tensor.numel()).view(tensor.sizes()).copy_(tensor);
    offset += tensor.numel();
  }
  if (scale != 1) {
    out.copy_(wide(out) * scale);
  }
  return summary(out, against.value_or(out));
}

void Portable::scatter(TensorList tensors, const Tensor& flat) {
  check_scatter(tensors, flat);
  const c10::NoGradGuard no_grad;
  copy_from_flat(tensors, flat);
}

Tensor Portable::advance(const Tensor& out, TensorList tensors, const Tensor& x,
                         const Tensor& direction, double step) {
  check_advance(out, tensors, x, direction);
  const c10::NoGradGuard no_grad;
  if (Tensor sum = out; fits_float32(step)) {
    at::add_out(sum, x, direction, step);
  } else {
    out.copy_(wide(x).add(wide(direction), step));
  }
  copy_from_flat(tensors, out);
  return at::stack({largest_magnitude(out - x), largest_magnitude(out)});
}

// One vector at a time, so that the rounding of a product does not depend on the others.
Tensor Portable::dots(TensorList rows, TensorList vectors) {
  check_dots(rows, vectors);
  warn_of_missing_kernels(vectors[0]);
  const c10::NoGradGuard no_grad;
  if (const auto matrices = RowMatrices::of(rows)) {
    std::vector<Tensor> columns;
    for (const Tensor& vector : vectors) {
      columns.push_back(matrices->times(as_factor(vector)));
    }
    return at::stack(columns, 1);
  }
  std::vector<Tensor> wide_vectors;
  for (const Tensor& vector : vectors) {
    wide_vectors.push_back(wide(vector));
  }
  std::vector<Tensor> products;
  for (const Tensor& row : rows) {
    const Tensor wide_row = wide(row);
    for (const Tensor& vector : wide_vectors) {
      products.push_back(wide_row.dot(vector));
    }
  }
  const Tensor all = rows.empty() ? wide_vectors[0].new_empty({0}) : at::stack(products);
  return all.view({std::ssize(rows), std::ssize(vectors)});
}

Tensor Portable::store_pair(const Tensor& s, const Tensor& y, const Tensor& x,
                            const Tensor& gradient, TensorList rows, bool with_s,
                            const OptionalTensor& s_copy, const OptionalTensor& y_copy) {
  check_store_pair(s, y, x, gradient, rows, s_copy, y_copy);
  const c10::NoGradGuard no_grad;
  take_difference(s, x, s_copy);
  take_difference(y, gradient, y_copy);
  std::vector<Tensor> all_rows = rows.vec();
  all_rows.insert(all_rows.end(), {s_copy.value_or(s), y_copy.value_or(y)});
  return with_s ? dots(all_rows, {gradient, y, s}) : dots(all_rows, {gradient, y});
}

Tensor Portable::combine(const Tensor& out, const OptionalTensor& vector, TensorList rows,
                         const Tensor& coefficients) {
  check_combine(out, vector, rows, coefficients);
  const c10::NoGradGuard no_grad;
  const Tensor first = vector ? *vector : out.clone();
  write_combination(out, first, rows, coefficients);
  return summary(out, first);
}

Tensor Portable::extend(const Tensor& out, const Tensor& row, const Tensor& vector, TensorList rows,
                        const Tensor& coefficients) {
  check_extend(out, row, vector, rows, coefficients);
  const c10::NoGradGuard no_grad;
  const Tensor weights = coefficients.reshape({2, -1});
  write_combination(row, vector, rows, weights[1]);
  write_combination(out, vector, rows, weights[0]);
  return summary(out, vector);
}

Tensor Portable::dense_product(const Tensor& matrix, const Tensor& vector) {
  check_dense_product(matrix, vector);
  const c10::NoGradGuard no_grad;
  const FullPrecision full_precision;
  return wide(matrix).mv(wide(vector)).to(vector.scalar_type());
}

Tensor Portable::dense_update(const Tensor& matrix, double scale, TensorList terms,
                              const Tensor& weights, const Tensor& vector) {
  check_dense_update(matrix, terms, weights, vector);
  const c10::NoGradGuard no_grad;
  const Tensor factors = numbers_for(matrix, weights);
  const Tensor sum = wide(matrix).mul_(scale);
  for (int64_t k = 0; k < std::ssize(terms); ++k) {
    const Tensor term = wide(terms[k]);
    sum.add_(term.outer(term).mul_(factors[k]));
  }
  return dense_product(matrix.copy_(sum), vector);
}

}  // namespace torchqn::ops
