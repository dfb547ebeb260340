#pragma once

#include <cuda_runtime.h>

#include "ops/cuda/launch.h"

namespace torchqn::ops::cuda {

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
    kernel<<<static_cast<unsigned>(blocks), threads, 0, stream>>>(arguments...);
    *status = cudaGetLastError();
  }

  cudaStream_t stream;
  cudaError_t* status;
  int threads = kThreads;
};

/// Calls `body(launch)`. Returns null, or what CUDA says of a launch that failed.
template <class Body>
const char* launch_on(void* stream, const Body& body) {
  cudaError_t status = cudaSuccess;
  body(StreamLaunch{static_cast<cudaStream_t>(stream), &status});
  return status == cudaSuccess ? nullptr : cudaGetErrorString(status);
}

}  // namespace torchqn::ops::cuda
