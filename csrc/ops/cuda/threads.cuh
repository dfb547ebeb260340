// What the threads of a kernel share: how they divide a vector, read it, and add up. This header
// includes nothing of torch's or of CUDA's, so that the tests can compile it for the CPU over a
// small stand-in for threads, barriers and shuffles.
//
// Sums go from thread to warp to block to a second kernel, always in the same order and with no
// atomics.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>

#include "ops/cuda/launch.h"

namespace torchqn::ops::cuda {

template <class T, class S>
__device__ T convert(S value) {
  return static_cast<T>(value);
}

template <class T>
__device__ T convert(BFloat16 value) {
  const uint32_t bits = uint32_t{value.bits} << 16U;
  float single = 0;
  memcpy(&single, &bits, sizeof(single));
  return single;
}

template <class T, class S>
__device__ T rounded(S value) {
  if constexpr (sizeof(T) == sizeof(BFloat16)) {
    const auto single = static_cast<float>(value);
    uint32_t bits = 0;
    memcpy(&bits, &single, sizeof(bits));
    const bool is_nan = (bits & 0x7FFFFFFFU) > 0x7F800000U;
    const uint32_t nearest_even = (bits + 0x7FFFU + ((bits >> 16U) & 1U)) >> 16U;
    return {static_cast<uint16_t>(is_nan ? 0x7FC0U : nearest_even)};
  } else {
    return static_cast<T>(value);
  }
}

template <class T>
__device__ double load(const void* vector, int64_t index) {
  return convert<double>(static_cast<const T*>(vector)[index]);
}

/// Returns what it wrote, after rounding.
template <class T>
__device__ double store(void* vector, int64_t index, double value) {
  return convert<double>(static_cast<T*>(vector)[index] = rounded<T>(value));
}

enum class Fold : std::uint8_t { Sum, Max };

/// Unlike fmax, the maximum keeps a NaN.
template <class T>
__device__ T fold(Fold kind, T a, T b) {
  if (kind == Fold::Sum) {
    return a + b;
  }
  return b > a || std::isnan(b) ? b : a;
}

/// Folds the values of all threads of a block, which must all call it, and writes the result.
__device__ inline void fold_block(Fold kind, double value, double* result) {
  __shared__ double of_warps[kThreads / kWarp];
  for (int distance = kWarp / 2; distance > 0; distance /= 2) {
    value = fold(kind, value, __shfl_down_sync(0xFFFFFFFFU, value, distance));
  }
  if (threadIdx.x % kWarp == 0) {
    of_warps[threadIdx.x / kWarp] = value;
  }
  __syncthreads();
  if (threadIdx.x == 0) {
    for (int warp = 1; warp < kThreads / kWarp; ++warp) {
      value = fold(kind, value, of_warps[warp]);
    }
    *result = value;
  }
  // The next call must not write the shared values while this one reads them.
  __syncthreads();
}

/// Calls `body(index)` for this thread's elements of one of a vector's parts.
template <class Body>
__device__ void for_elements(int64_t size, int64_t part, int64_t parts, const Body& body) {
  for (int64_t i = (part * kThreads) + threadIdx.x; i < size; i += parts * kThreads) {
    body(i);
  }
}

template <class Body>
__device__ void for_elements(int64_t size, const Body& body) {
  for_elements(size, blockIdx.x, gridDim.x, body);
}

/// The elements that a thread takes at once: two packs of 16 bytes, each beside those of the
/// neighbouring threads. Which they are does not depend on any address, so neither does a sum.
template <class T>
struct Run {
  static constexpr int kPack = 16 / sizeof(T);
  static constexpr int kLength = 2 * kPack;

  /// Calls `body(first)` for this thread's runs of one of a vector's parts.
  template <class Body>
  __device__ static void for_each(int64_t size, int64_t part, int64_t parts, const Body& body) {
    constexpr int64_t kOfBlock = int64_t{kLength} * kThreads;
    for (int64_t first = (part * kOfBlock) + (int64_t{kPack} * threadIdx.x); first < size;
         first += parts * kOfBlock) {
      body(first);
    }
  }

  __device__ static int64_t index(int64_t first, int item) {
    return first + (int64_t{item / kPack} * kPack * kThreads) + (item % kPack);
  }

  /// From a vector of `S`, with zeros beyond its end.
  template <class S = T>
  __device__ static Run read(const void* vector, int64_t first, int64_t size) {
    const auto* source = static_cast<const S*>(vector);
    Run run;
    if (is_whole(source, first, size)) {
#pragma unroll
      for (int item = 0; item < kLength; item += kPack) {
        const auto pack = *reinterpret_cast<const Pack<S>*>(source + index(first, item));
#pragma unroll
        for (int i = 0; i < kPack; ++i) {
          run.values[item + i] = convert<T>(pack.values[i]);
        }
      }
      return run;
    }
#pragma unroll
    for (int item = 0; item < kLength; ++item) {
      run.values[item] = index(first, item) < size ? convert<T>(source[index(first, item)]) : 0;
    }
    return run;
  }

  /// To a vector of `S`. It keeps what it wrote, after rounding, and zeros beyond the end.
  template <class S = T>
  __device__ void write(void* vector, int64_t first, int64_t size) {
    auto* target = static_cast<S*>(vector);
    const bool is_packed = is_whole(target, first, size);
#pragma unroll
    for (int item = 0; item < kLength; item += kPack) {
      Pack<S> pack;
#pragma unroll
      for (int i = 0; i < kPack; ++i) {
        const bool is_inside = is_packed || index(first, item + i) < size;
        pack.values[i] = rounded<S>(is_inside ? values[item + i] : 0);
        values[item + i] = convert<T>(pack.values[i]);
        if (is_inside && !is_packed) {
          target[index(first, item + i)] = pack.values[i];
        }
      }
      if (is_packed) {
        *reinterpret_cast<Pack<S>*>(target + index(first, item)) = pack;
      }
    }
  }

  [[nodiscard]] __device__ T largest() const {
    T result = 0;
#pragma unroll
    for (const T value : values) {
      result = fold(Fold::Max, result, std::fabs(value));
    }
    return result;
  }

  /// Adds the inner product with `other` to `sum`, in float64 like every sum of these kernels.
  /// SSBroyden multiplies small differences of such sums by large factors.
  __device__ void add_product(const Run& other, double& sum) const {
#pragma unroll
    for (int item = 0; item < kLength; ++item) {
      sum = std::fma(convert<double>(values[item]), convert<double>(other.values[item]), sum);
    }
  }

  T values[kLength];

 private:
  template <class S>
  struct alignas(kPack * sizeof(S)) Pack {
    S values[kPack];
  };

  template <class S>
  __device__ static bool is_whole(const S* vector, int64_t first, int64_t size) {
    return index(first, kLength - 1) < size &&
           reinterpret_cast<uintptr_t>(vector) % sizeof(Pack<S>) == 0;
  }
};

}  // namespace torchqn::ops::cuda
