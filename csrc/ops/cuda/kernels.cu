#include "ops/cuda/grids.cuh"
#include "ops/cuda/stream_launch.cuh"

namespace torchqn::ops::cuda {

template <class Pass>
const char* enqueue(const Pass& pass, const Outputs& outputs, void* stream) {
  return launch_on(stream, [&](const StreamLaunch& launch) { launch_pass(launch, pass, outputs); });
}

static const char* describe(cudaError_t status) {
  // The error must not be left for the next launch to find.
  static_cast<void>(cudaGetLastError());
  return status == cudaSuccess ? nullptr : cudaGetErrorString(status);
}

const char* driver_obstacle() {
  int devices = 0;
  return describe(cudaGetDeviceCount(&devices));
}

const char* kernel_obstacle() {
  cudaFuncAttributes attributes;
  return describe(cudaFuncGetAttributes(&attributes, scatter_kernel<float>));
}

template const char* enqueue(const GatherPass&, const Outputs&, void*);
template const char* enqueue(const ScatterPass&, const Outputs&, void*);
template const char* enqueue(const AdvancePass&, const Outputs&, void*);
template const char* enqueue(const DotsPass&, const Outputs&, void*);
template const char* enqueue(const PairPass&, const Outputs&, void*);
template const char* enqueue(const CombinePass&, const Outputs&, void*);
template const char* enqueue(const DensePass&, const Outputs&, void*);
template const char* enqueue(const FreeLargestPass&, const Outputs&, void*);
template const char* enqueue(const FindFreePass&, const Outputs&, void*);
template const char* enqueue(const AimPass&, const Outputs&, void*);
template const char* enqueue(const ColumnsPass&, const Outputs&, void*);

}  // namespace torchqn::ops::cuda
