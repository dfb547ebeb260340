// The boundary between the code that knows torch and the code that nvcc compiles.
#pragma once

#include <algorithm>
#include <cstdint>

#include "ops/passes.h"

namespace torchqn::ops::cuda {

constexpr int kThreads = 256;
constexpr int kWarp = 32;

/// The number of thread blocks that share a vector. It depends on the length alone, not on the
/// device, so the order of every sum is fixed.
constexpr int64_t parts_of(int64_t size) {
  constexpr int64_t kLeastPerPart = int64_t{8} * kThreads;
  constexpr int64_t kMostParts = 1024;
  return std::clamp<int64_t>((size + kLeastPerPart - 1) / kLeastPerPart, 1, kMostParts);
}

template <class Pass>
constexpr int64_t size_of(const Pass& pass) {
  return pass.size;
}
constexpr int64_t size_of(const PairPass& pass) { return pass.products.size; }

/// Where a pass leaves its reduction: each part's in `partials`, and then the total in `result`.
struct Outputs {
  Reduction reduction;
  double* partials;
  double* result;
};

/// Enqueues a pass on a cudaStream_t. Returns null, or what CUDA says of a launch that failed.
template <class Pass>
const char* enqueue(const Pass& pass, const Outputs& outputs, void* stream);

/// Each returns null, or what CUDA says against the driver, or against the current device.
const char* driver_obstacle();
const char* kernel_obstacle();

}  // namespace torchqn::ops::cuda
