#include "ops/portable.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/stack.h>
#include <c10/core/GradMode.h>

#include <vector>

#include "ops/checks.h"

namespace torchqn::ops {
namespace {

Tensor wide(const Tensor& tensor) { return tensor.to(wide_dtype(tensor.device())); }

/// Host numbers, as sums on the device of `like`. The copy to a device does not wait for it.
Tensor numbers_for(const Tensor& like, const Tensor& numbers) {
  const bool may_be_overwritten = numbers.is_cpu();
  return numbers.to(wide_dtype(like.device()), /*non_blocking=*/false, /*copy=*/may_be_overwritten)
      .to(like.device(), wide_dtype(like.device()), /*non_blocking=*/true);
}

Tensor largest_magnitude(const Tensor& vector) {
  return vector.numel() == 0 ? vector.new_zeros({}) : vector.abs().max();
}

Tensor summary(const Tensor& vector, const Tensor& against) {
  const Tensor values = wide(vector);
  return at::stack({values.dot(wide(against)), values.dot(values), largest_magnitude(values)});
}

void copy_from_flat(TensorList tensors, const Tensor& flat) {
  int64_t offset = 0;
  for (const Tensor& tensor : tensors) {
    tensor.copy_(flat.narrow(0, offset, tensor.numel()).view(tensor.sizes()));
    offset += tensor.numel();
  }
}

Tensor combination(const Tensor& vector, TensorList rows, const Tensor& weights) {
  Tensor sum = wide(vector) * weights[0];
  for (int64_t i = 0; i < std::ssize(rows); ++i) {
    sum.addcmul_(wide(rows[i]), weights[i + 1]);
  }
  return sum;
}

void take_difference(const Tensor& start, const Tensor& finish, const OptionalTensor& copy) {
  start.copy_(finish - start);
  if (copy) {
    start.copy_(copy->copy_(start));
  }
}

}  // namespace

Tensor Portable::gather(const Tensor& out, TensorList tensors, double scale,
                        const OptionalTensor& against) {
  check_gather(out, tensors, against);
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
  const Tensor from = wide(x);
  const Tensor to = wide(out.copy_(from.add(wide(direction), step)));
  copy_from_flat(tensors, out);
  return at::stack({largest_magnitude(to - from), largest_magnitude(to)});
}

// One product at a time: a matrix product would round each of them differently for each number
// of rows, and a resumed run would lose its bits.
Tensor Portable::dots(TensorList rows, TensorList vectors) {
  check_dots(rows, vectors);
  const c10::NoGradGuard no_grad;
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
  const Tensor weights = numbers_for(out, coefficients);
  const Tensor first = vector ? *vector : out.clone();
  return summary(out.copy_(combination(first, rows, weights)), first);
}

Tensor Portable::extend(const Tensor& out, const Tensor& row, const Tensor& vector, TensorList rows,
                        const Tensor& coefficients) {
  check_extend(out, row, vector, rows, coefficients);
  const c10::NoGradGuard no_grad;
  const Tensor weights = numbers_for(out, coefficients).view({2, -1});
  row.copy_(combination(vector, rows, weights[1]));
  return summary(out.copy_(combination(vector, rows, weights[0])), vector);
}

Tensor Portable::dense_product(const Tensor& matrix, const Tensor& vector) {
  check_dense_product(matrix, vector);
  const c10::NoGradGuard no_grad;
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
