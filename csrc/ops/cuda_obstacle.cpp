#include <ATen/detail/CUDAHooksInterface.h>

#include <array>
#include <mutex>

#include "ops/ops.h"

#ifdef TORCHQN_HAS_CUDA
#include "ops/cuda/runtime.h"
#endif

namespace torchqn::ops {

#ifdef TORCHQN_HAS_CUDA

const char* cuda_obstacle(at::Device device) {
  struct Finding {
    std::once_flag once;
    const char* obstacle = nullptr;
  };
  static std::array<Finding, std::numeric_limits<c10::DeviceIndex>::max() + 1> findings;
  Finding& finding = findings.at(std::max<c10::DeviceIndex>(device.index(), 0));
  std::call_once(finding.once, [&] {
    // ROCm's torch calls its devices "cuda" too.
    finding.obstacle = at::detail::getCUDAHooks().hasROCM() ? "this torch is a ROCm build"
                                                            : cuda::driver_obstacle();
    if (finding.obstacle == nullptr) {
      const cuda::CudaRuntime current(device);
      finding.obstacle = cuda::kernel_obstacle();
    }
  });
  return finding.obstacle;
}

#else

const char* cuda_obstacle(at::Device /*device*/) { return "this build of torchqn has none"; }

#endif

}  // namespace torchqn::ops
