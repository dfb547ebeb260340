#include <cuda_runtime.h>

#include "ops/cuda/grids.cuh"

namespace torchqn::ops::cuda {
namespace {

struct StreamLaunch {
  template <class... Parameters, class... Arguments>
  void operator()(void (*kernel)(Parameters...), int64_t blocks,
                  const Arguments&... arguments) const {
    if (blocks == 0 || *status != cudaSuccess) {
      return;
    }
    if (blocks > INT32_MAX) {
      *status = cudaErrorInvalidConfiguration;
      return;
    }
    kernel<<<static_cast<unsigned>(blocks), kThreads, 0, stream>>>(arguments...);
    *status = cudaGetLastError();
  }

  cudaStream_t stream;
  cudaError_t* status;
};

}  // namespace

template <class Pass>
const char* enqueue(const Pass& pass, const Outputs& outputs, void* stream) {
  cudaError_t status = cudaSuccess;
  launch_pass(StreamLaunch{static_cast<cudaStream_t>(stream), &status}, pass, outputs);
  return status == cudaSuccess ? nullptr : cudaGetErrorString(status);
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
