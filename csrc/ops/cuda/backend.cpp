// Runs the CUDA kernels on the tensors' device and torch's current stream, or the portable
// operators on a device that cannot run them.
#include "ops/cuda/device_backend.h"
#include "ops/cuda/runtime.h"
#include "ops/fused_box.h"
#include "ops/portable/portable.h"
#include "ops/portable/portable_box.h"
#include "ops/registration.h"

namespace torchqn::ops::cuda {

TORCH_LIBRARY_IMPL(torchqn, CUDA, library) {
  register_kernels<Fused<DeviceBackend<CudaRuntime>>, Portable>(library);
  register_box_kernels<FusedBox<DeviceBackend<CudaRuntime>>, PortableBox>(library);
}

}  // namespace torchqn::ops::cuda
