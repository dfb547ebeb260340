#pragma once

#include <c10/cuda/CUDAGuard.h>
#include <c10/cuda/CUDAStream.h>

#include "ops/cuda/launch.h"

namespace torchqn::ops::cuda {

/// Makes a device current while it lives, and launches kernels on torch's current stream.
class CudaRuntime {
 public:
  explicit CudaRuntime(c10::Device device) : guard_(device) {}

  template <class Pass>
  void enqueue(const Pass& pass, const Outputs& outputs) const {
    check(cuda::enqueue(pass, outputs, stream()));
  }

  static void* stream() { return c10::cuda::getCurrentCUDAStream().stream(); }

  static void check(const char* error) {
    TORCH_CHECK(error == nullptr, "torchqn could not launch a CUDA kernel: ", error,
                ". If it was built for other GPUs, rebuild it with TORCH_CUDA_ARCH_LIST set, or "
                "with TORCHQN_CUDA=OFF to use the portable operators");
  }

 private:
  c10::cuda::CUDAGuard guard_;
};

}  // namespace torchqn::ops::cuda
