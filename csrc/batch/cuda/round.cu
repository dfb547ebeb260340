#include "batch/cuda/round.cuh"
#include "ops/cuda/stream_launch.cuh"

namespace torchqn::detail::batch {

const char* enqueue_round(const Round& round, void* stream) {
  return ops::cuda::launch_on(
      stream, [&](const ops::cuda::StreamLaunch& launch) { launch_round(launch, round); });
}

}  // namespace torchqn::detail::batch
