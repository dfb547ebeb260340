#pragma once

#include "ops/ops.h"

namespace torchqn::ops {

/// The operators of box_ops.h in plain ATen.
struct PortableBox {
  static Tensor advance_within(const Tensor& out, TensorList tensors, const Tensor& x,
                               const Tensor& direction, double step, const Tensor& lower,
                               const Tensor& upper);
  static Tensor free_largest(const Tensor& x, const Tensor& gradient, const Tensor& lower,
                             const Tensor& upper);
  static Tensor find_free(const Tensor& speeds, const Tensor& changes, TensorList free_parts,
                          const Tensor& x, const Tensor& gradient, const Tensor& lower,
                          const Tensor& upper, TensorList rows);
  static Tensor aim(const Tensor& direction, const Tensor& x, const Tensor& gradient,
                    const Tensor& lower, const Tensor& upper, const OptionalTensor& speeds,
                    double least_stopped, double time, double share);
  static Tensor columns(TensorList rows, const Tensor& indices);
};

}  // namespace torchqn::ops
