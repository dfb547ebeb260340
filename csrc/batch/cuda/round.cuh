// A round on a CUDA device, with a thread for each problem. The tests also compile this for the
// CPU.
#pragma once

#include "batch/solver.h"
#include "ops/cuda/threads.cuh"

namespace torchqn::detail::batch {

template <class T>
__global__ void round_kernel(Round round) {
  ops::cuda::for_elements(round.count, [&](int64_t slot) { Solver<T>::advance(round, slot); });
}

template <class Launch>
void launch_round(const Launch& launch, const Round& round) {
  const int64_t blocks = (round.count + ops::cuda::kThreads - 1) / ops::cuda::kThreads;
  ops::with_element(round.precision, [&]<class T>(T) { launch(round_kernel<T>, blocks, round); });
}

}  // namespace torchqn::detail::batch
