// The CUDA kernels of the passes that bounds add.
#pragma once

#include "ops/box_passes.h"
#include "ops/cuda/threads.cuh"

namespace torchqn::ops::cuda {

/// One element, as box_passes.h describes it, with the totals of its thread.
template <class T, class R>
struct ElementAt {
  using Element = T;
  using Number = T;
  using Value = T;

  [[nodiscard]] __device__ T get(const void* vector) const {
    return static_cast<const T*>(vector)[index];
  }
  [[nodiscard]] __device__ T get_row(const void* row) const {
    return convert<T>(static_cast<const R*>(row)[index]);
  }
  __device__ T put(void* vector, T value) { return static_cast<T*>(vector)[index] = value; }
  __device__ void add(int sum, T a, T b) {
    sums[sum] = std::fma(convert<double>(a), convert<double>(b), sums[sum]);
  }
  __device__ void raise(int maximum, T value) {
    maxima[maximum] = fold(Fold::Max, maxima[maximum], std::fabs(value));
  }

  int64_t index = 0;
  double sums[2] = {};
  T maxima[3] = {};
};

template <class Pass, class T, class R>
__global__ void element_kernel(Pass pass, double* partials) {
  constexpr int kSums = Pass::kReduction.sums;
  constexpr int kWidth = kSums + Pass::kReduction.maxima;
  ElementAt<T, R> at;
  for_elements(pass.size, [&](int64_t i) {
    at.index = i;
    pass.apply(at);
  });
#pragma unroll
  for (int k = 0; k < kWidth; ++k) {
    fold_block(k < kSums ? Fold::Sum : Fold::Max, k < kSums ? at.sums[k] : at.maxima[k - kSums],
               partials + (int64_t{kWidth} * blockIdx.x) + k);
  }
}

template <class R>
__global__ void columns_kernel(ColumnsPass pass) {
  for_elements(pass.size * pass.rows.count, [&](int64_t i) {
    const int64_t index = pass.indices[i / pass.rows.count];
    pass.out[i] = index >= 0 && index < pass.length
                      ? load<R>(pass.rows.items[i % pass.rows.count], index)
                      : NAN;
  });
}

}  // namespace torchqn::ops::cuda
