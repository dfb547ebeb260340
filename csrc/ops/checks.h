// The argument checks of each operator, shared by all its implementations. Once they pass, a
// kernel may use raw pointers.
#pragma once

#include "ops/ops.h"

namespace torchqn::ops {

void check_gather(const Tensor& out, TensorList tensors, const OptionalTensor& against);
void check_scatter(TensorList tensors, const Tensor& flat);
void check_advance(const Tensor& out, TensorList tensors, const Tensor& x, const Tensor& direction);
void check_dots(TensorList rows, TensorList vectors);
void check_store_pair(const Tensor& s, const Tensor& y, const Tensor& x, const Tensor& gradient,
                      TensorList rows, const OptionalTensor& s_copy, const OptionalTensor& y_copy);
void check_combine(const Tensor& out, const OptionalTensor& vector, TensorList rows,
                   const Tensor& coefficients);
void check_extend(const Tensor& out, const Tensor& row, const Tensor& vector, TensorList rows,
                  const Tensor& coefficients);
void check_dense_product(const Tensor& matrix, const Tensor& vector);
void check_dense_update(const Tensor& matrix, TensorList terms, const Tensor& weights,
                        const Tensor& vector);

void check_advance_within(const Tensor& out, TensorList tensors, const Tensor& x,
                          const Tensor& direction, const Tensor& lower, const Tensor& upper);
void check_free_largest(const Tensor& x, const Tensor& gradient, const Tensor& lower,
                        const Tensor& upper);
void check_find_free(const Tensor& speeds, const Tensor& changes, TensorList free_parts,
                     const Tensor& x, const Tensor& gradient, const Tensor& lower,
                     const Tensor& upper, TensorList rows);
void check_aim(const Tensor& direction, const Tensor& x, const Tensor& gradient,
               const Tensor& lower, const Tensor& upper, const OptionalTensor& speeds);
void check_columns(TensorList rows, const Tensor& indices);

}  // namespace torchqn::ops
