// A round on a CUDA device, with a thread for each problem. The tests also compile this for the
// CPU.
#pragma once

#include "batch/driver.h"
#include "ops/cuda/launch.h"

namespace torchqn::detail::batch {

template <class T>
__global__ void round_kernel(Round round) {
  const int64_t slot = (int64_t{blockIdx.x} * ops::cuda::kWarp) + threadIdx.x;
  if (slot < round.count) {
    Solver<T>::advance(round, slot);
  }
}

/// A block is one warp. The threads share nothing, and small blocks spread a few thousand problems
/// over all the multiprocessors.
template <class Launch>
void launch_round(Launch launch, const Round& round) {
  launch.threads = ops::cuda::kWarp;
  const int64_t blocks = (round.count + launch.threads - 1) / launch.threads;
  ops::with_element(round.precision, [&]<class T>(T) { launch(round_kernel<T>, blocks, round); });
}

}  // namespace torchqn::detail::batch
