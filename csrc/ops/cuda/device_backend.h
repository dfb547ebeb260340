#pragma once

#include <ATen/ops/empty.h>

#include <cstring>
#include <vector>

#include "ops/cuda/launch.h"
#include "ops/ops.h"

namespace torchqn::ops::cuda {

/// The back end of Fused for the CUDA kernels. `Runtime` makes a device current while it lives, and
/// enqueues passes on it; in the tests it runs them on the CPU.
template <class Runtime>
class DeviceBackend {
 public:
  explicit DeviceBackend(at::Device device) : runtime_(device), device_(device) {}

  /// Tables live in device memory rather than in a kernel's arguments, so that one launch serves
  /// any number of tensors. The copy from pinned memory does not wait for the device.
  template <class T>
  const T* table(c10::ArrayRef<T> items) {
    if (items.empty()) {
      return nullptr;
    }
    const auto bytes = static_cast<int64_t>(items.size() * sizeof(T));
    const Tensor staged =
        at::empty({bytes}, at::TensorOptions(at::kByte).pinned_memory(device_.is_cuda()));
    std::memcpy(staged.mutable_data_ptr(), static_cast<const void*>(items.data()), bytes);
    return static_cast<const T*>(keep(staged.to(device_, at::kByte, /*non_blocking=*/true)));
  }

  const double* numbers(const Tensor& tensor) {
    const Tensor values = tensor.detach().to(at::kDouble).contiguous();
    return values.is_cpu()
               ? table(c10::ArrayRef<double>(values.const_data_ptr<double>(), values.numel()))
               : static_cast<const double*>(keep(values));
  }

  template <class Pass>
  Tensor run(const Pass& pass, Reduction reduction) {
    const int64_t width = reduction.sums + reduction.maxima;
    const at::TensorOptions options = at::TensorOptions(at::kDouble).device(device_);
    const Tensor partials = at::empty({parts_of(size_of(pass)) * width}, options);
    Tensor result = at::empty({width}, options);
    runtime_.enqueue(pass, {.reduction = reduction,
                            .partials = partials.mutable_data_ptr<double>(),
                            .result = result.mutable_data_ptr<double>()});
    return result;
  }

 private:
  /// Until the launch is enough: torch's allocator reuses memory only in stream order.
  const void* keep(Tensor tensor) { return kept_.emplace_back(std::move(tensor)).const_data_ptr(); }

  Runtime runtime_;
  at::Device device_;
  std::vector<Tensor> kept_;
};

}  // namespace torchqn::ops::cuda
