// A round on a CUDA device, with a thread for each problem. The tests also compile this for the
// CPU.
#pragma once

#include "batch/kernel/solvers.h"
#include "ops/cuda/launch.h"

namespace torchqn::detail::batch {

template <class T, bool kIsFit>
__global__ void round_kernel(Round round) {
  const int64_t item = (int64_t{blockIdx.x} * ops::cuda::kWarp) + threadIdx.x;
  if (item >= round.count) {
    return;
  }
  if constexpr (kIsFit) {
    SumsOfTrial<T>::find(round, item, round.size);
    FitSolver<T>::advance(round, item, round.size);
  } else {
    LbfgsSolver<T>::advance(round, item, round.size);
  }
}

/// A block is one warp. The threads share nothing, and small blocks spread a few thousand problems
/// over all the multiprocessors.
template <class Launch>
void launch_round(Launch launch, const Round& round) {
  launch.threads = ops::cuda::kWarp;
  const int64_t blocks = (round.count + launch.threads - 1) / launch.threads;
  ops::with_element(round.precision, [&]<class T>(T) {
    launch(round.rules.is_fit ? round_kernel<T, true> : round_kernel<T, false>, blocks, round);
  });
}

}  // namespace torchqn::detail::batch
