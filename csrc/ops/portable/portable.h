#pragma once

#include "ops/ops.h"

namespace torchqn::ops {

/// The operators in plain ATen. They run on any device and never wait for it, but allocate
/// temporary vectors. Rows of a matrix are taken together; any others one by one in float64, which
/// makes them the reference for the fused kernels.
struct Portable {
  static Tensor gather(const Tensor& out, TensorList tensors, double scale,
                       const OptionalTensor& against);
  static void scatter(TensorList tensors, const Tensor& flat);
  static Tensor advance(const Tensor& out, TensorList tensors, const Tensor& x,
                        const Tensor& direction, double step);
  static Tensor dots(TensorList rows, TensorList vectors);
  static Tensor store_pair(const Tensor& s, const Tensor& y, const Tensor& x,
                           const Tensor& gradient, TensorList rows, bool with_s,
                           const OptionalTensor& s_copy, const OptionalTensor& y_copy);
  static Tensor combine(const Tensor& out, const OptionalTensor& vector, TensorList rows,
                        const Tensor& coefficients);
  static Tensor extend(const Tensor& out, const Tensor& row, const Tensor& vector, TensorList rows,
                       const Tensor& coefficients);
  static Tensor dense_product(const Tensor& matrix, const Tensor& vector);
  static Tensor dense_update(const Tensor& matrix, double scale, TensorList terms,
                             const Tensor& weights, const Tensor& vector);
};

}  // namespace torchqn::ops
