// The operators of torch.ops.torchqn, called through the dispatcher. docs/reference/operators.md
// defines what each one computes.
#pragma once

#include <ATen/core/Tensor.h>

#include <optional>

namespace torchqn::ops {

using at::Tensor;
using at::TensorList;
using OptionalTensor = std::optional<Tensor>;

Tensor gather(const Tensor& out, TensorList tensors, double scale, const OptionalTensor& against);
void scatter(TensorList tensors, const Tensor& flat);
Tensor advance(const Tensor& out, TensorList tensors, const Tensor& x, const Tensor& direction,
               double step);
Tensor dots(TensorList rows, TensorList vectors);
Tensor store_pair(const Tensor& s, const Tensor& y, const Tensor& x, const Tensor& gradient,
                  TensorList rows, bool with_s, const OptionalTensor& s_copy,
                  const OptionalTensor& y_copy);
Tensor combine(const Tensor& out, const OptionalTensor& vector, TensorList rows,
               const Tensor& coefficients);
Tensor extend(const Tensor& out, const Tensor& row, const Tensor& vector, TensorList rows,
              const Tensor& coefficients);
Tensor dense_product(const Tensor& matrix, const Tensor& vector);
Tensor dense_update(const Tensor& matrix, double scale, TensorList terms, const Tensor& weights,
                    const Tensor& vector);

/// Why the fused kernels cannot run on a CUDA device, or null if they can.
const char* cuda_obstacle(at::Device device);

/// Whether a device has fused kernels.
bool has_kernels(at::Device device);

/// Whether rows should be views of a few matrices, for the portable operators. A device that traces
/// its operations has no true views, and would copy a matrix to write one row.
inline bool wants_matrices(at::Device device) {
  return !has_kernels(device) && !device.is_lazy() && !device.is_xla();
}

/// A copy that waits for the device only where it must. CUDA takes the host's data before it
/// returns. Other back ends may read them later, when a temporary is already gone.
inline Tensor to_device(const Tensor& tensor, at::Device device) {
  return tensor.to(device, /*non_blocking=*/device.is_cuda());
}

/// The dtype of sums on a device: float64 wherever it exists.
inline at::ScalarType wide_dtype(at::Device device) {
  return device.is_mps() ? at::kFloat : at::kDouble;
}

}  // namespace torchqn::ops
