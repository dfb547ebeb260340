// Runs the CUDA kernels on the tensors' device and torch's current stream.
#include <c10/cuda/CUDAGuard.h>
#include <c10/cuda/CUDAStream.h>

#include "ops/cuda/device_backend.h"
#include "ops/fused_box.h"
#include "ops/registration.h"

namespace torchqn::ops::cuda {
namespace {

class CudaRuntime {
 public:
  explicit CudaRuntime(at::Device device) : guard_(device) {}

  template <class Pass>
  void enqueue(const Pass& pass, const Outputs& outputs) const {
    const char* error = cuda::enqueue(pass, outputs, c10::cuda::getCurrentCUDAStream().stream());
    TORCH_CHECK(error == nullptr, "torchqn could not launch a CUDA kernel: ", error,
                ". If it was built for other GPUs, rebuild it with TORCH_CUDA_ARCH_LIST set, or "
                "with TORCHQN_CUDA=OFF to use the portable operators");
  }

 private:
  c10::cuda::CUDAGuard guard_;
};

}  // namespace

TORCH_LIBRARY_IMPL(torchqn, CUDA, library) {
  register_kernels<Fused<DeviceBackend<CudaRuntime>>>(library);
  register_box_kernels<FusedBox<DeviceBackend<CudaRuntime>>>(library);
}

}  // namespace torchqn::ops::cuda
