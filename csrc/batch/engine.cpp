#include "batch/engine.h"

#include <ATen/Parallel.h>

#include "batch/kernel/fit/cpu_fits.h"
#include "batch/kernel/solvers.h"

#ifdef TORCHQN_HAS_CUDA
#include "ops/cuda/runtime.h"
#include "ops/ops.h"
#endif

namespace torchqn::detail::batch {
namespace {

void run_on_cpu(const Round& round) {
  // With fewer values of the models than this, waking a thread costs more than it saves.
  constexpr int64_t kValuesOfThread = 2048;
  const int64_t vectors = round.rules.is_fit ? round.size : round.rules.history_size;
  const int64_t grain = 1 + (kValuesOfThread / (1 + (round.size * vectors)));
  at::parallel_for(0, round.count, grain, [&](int64_t first, int64_t last) {
    if (round.rules.is_fit) {
      advance_fits(round, first, last);
      return;
    }
    ops::with_element(round.precision, [&]<class T>(T) {
      for (int64_t item = first; item < last; ++item) {
        LbfgsSolver<T>::advance(round, item, round.size);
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

SlotSize slot_size(const Rules& rules, int64_t size) {
  static_assert(sizeof(LbfgsSolver<float>::State) == sizeof(LbfgsSolver<double>::State));
  static_assert(sizeof(FitSolver<float>::State) == sizeof(FitSolver<double>::State));
  const auto vectors = static_cast<int64_t>(Row::Pairs);
  if (rules.is_fit) {
    return {.state_bytes = sizeof(FitSolver<double>::State),
            .numbers = FitModel<Problem<double>>::count(size),
            .vectors = vectors};
  }
  return {.state_bytes = sizeof(LbfgsSolver<double>::State),
          .numbers = rules.history_size,
          .vectors = vectors + (2 * rules.history_size)};
}

}  // namespace torchqn::detail::batch
