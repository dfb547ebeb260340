#include "batch/engine.h"

#include <ATen/Parallel.h>

#include "batch/driver.h"

#ifdef TORCHQN_HAS_CUDA
#include "ops/cuda/runtime.h"
#include "ops/ops.h"
#endif

namespace torchqn::detail::batch {
namespace {

void run_on_cpu(const Round& round) {
  // With fewer values of the histories than this, waking a thread costs more than it saves.
  constexpr int64_t kValuesOfThread = 2048;
  const int64_t grain = 1 + (kValuesOfThread / (1 + (round.size * round.rules.history_size)));
  ops::with_element(round.precision, [&]<class T>(T) {
    at::parallel_for(0, round.count, grain, [&](int64_t first, int64_t last) {
      for (int64_t slot = first; slot < last; ++slot) {
        Solver<T>::advance(round, slot);
      }
    });
  });
}

}  // namespace

Engine engine_for([[maybe_unused]] c10::Device device) {
#ifdef TORCHQN_HAS_CUDA
  if (device.is_cuda() && ops::cuda_obstacle(device) == nullptr) {
    return {.home = device, .is_interleaved = true, .run = [device](const Round& round) {
              using ops::cuda::CudaRuntime;
              const CudaRuntime current(device);
              CudaRuntime::check(enqueue_round(round, current.stream()));
            }};
  }
#endif
  return {.home = c10::kCPU, .is_interleaved = false, .run = run_on_cpu};
}

int64_t state_bytes() {
  static_assert(sizeof(Solver<float>::State) == sizeof(Solver<double>::State));
  return sizeof(Solver<double>::State);
}

}  // namespace torchqn::detail::batch
