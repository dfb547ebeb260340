#pragma once

#include <c10/core/DeviceGuard.h>
#include <c10/core/impl/VirtualGuardImpl.h>

#include "ops/cuda/launch.h"

namespace torchqn::ops::cuda {

/// Makes a device current while it lives, and launches kernels on torch's current stream. It uses
/// nothing from torch's CUDA libraries, so the same binary loads under a CPU build of torch.
class CudaRuntime {
 public:
  explicit CudaRuntime(c10::Device device) : guard_(device) {}

  template <class Pass>
  void enqueue(const Pass& pass, const Outputs& outputs) const {
    check(cuda::enqueue(pass, outputs, stream()));
  }

  [[nodiscard]] void* stream() const {
    return c10::impl::VirtualGuardImpl(c10::kCUDA)
        .getStream(guard_.current_device())
        .native_handle();
  }

  static void check(const char* error) {
    TORCH_CHECK(error == nullptr, "torchqn could not launch a CUDA kernel: ", error,
                ". To use the portable operators, build it with TORCHQN_CUDA=OFF");
  }

 private:
  c10::DeviceGuard guard_;
};

}  // namespace torchqn::ops::cuda
