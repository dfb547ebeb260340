// The CUDA kernels. This header includes nothing of torch's or of CUDA's, so that the tests can
// compile it for the CPU over a small stand-in for threads, barriers and shuffles.
//
// Neighbouring threads take neighbouring elements, so loads are coalesced. As on the CPU, all
// arithmetic is in float64. Sums go from thread to warp to block to a second kernel, always in the
// same order and with no atomics.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>

#include "ops/cuda/launch.h"

namespace torchqn::ops::cuda {

constexpr int kRowsAtOnce = 8;
constexpr int kVectorsAtOnce = 3;

template <class T>
__device__ double load(const void* vector, int64_t index) {
  return static_cast<const T*>(vector)[index];
}

template <>
__device__ inline double load<BFloat16>(const void* vector, int64_t index) {
  const uint32_t bits = uint32_t{static_cast<const BFloat16*>(vector)[index].bits} << 16U;
  float value = 0;
  memcpy(&value, &bits, sizeof(value));
  return value;
}

/// Returns what it wrote, after rounding.
template <class T>
__device__ double store(void* vector, int64_t index, double value) {
  return static_cast<T*>(vector)[index] = static_cast<T>(value);
}

template <>
__device__ inline double store<BFloat16>(void* vector, int64_t index, double value) {
  const auto single = static_cast<float>(value);
  uint32_t bits = 0;
  memcpy(&bits, &single, sizeof(bits));
  const bool is_nan = (bits & 0x7FFFFFFFU) > 0x7F800000U;
  const uint32_t nearest_even = (bits + 0x7FFFU + ((bits >> 16U) & 1U)) >> 16U;
  static_cast<BFloat16*>(vector)[index].bits =
      static_cast<uint16_t>(is_nan ? 0x7FC0U : nearest_even);
  return load<BFloat16>(vector, index);
}

enum class Fold : std::uint8_t { Sum, Max };

/// Unlike fmax, the maximum keeps a NaN.
__device__ inline double fold(Fold kind, double a, double b) {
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

/// Finds the tensor that holds each of a thread's ascending indices.
class SegmentCursor {
 public:
  __device__ explicit SegmentCursor(Segments segments) : segments_(segments) {}

  /// The address of an element, or null if its tensor is left to ATen or there are no tensors.
  template <class T>
  __device__ T* element(int64_t index) {
    if (segments_.count == 0) {
      return nullptr;
    }
    for (int64_t last = segments_.count - 1; segments_.items[first_].end <= index;) {
      const int64_t middle = (first_ + last + 1) / 2;
      if (segments_.items[middle].begin <= index) {
        first_ = middle;
      } else {
        last = middle - 1;
      }
    }
    const Segment& segment = segments_.items[first_];
    return segment.data == nullptr ? nullptr
                                   : static_cast<T*>(segment.data) + (index - segment.begin);
  }

 private:
  Segments segments_;
  int64_t first_ = 0;
};

/// The result of gather and combine: against'v, v'v and max |v|.
class Summary {
 public:
  __device__ void add(double value, double against) {
    dot_ = fma(value, against, dot_);
    squares_ = fma(value, value, squares_);
    largest_ = fold(Fold::Max, largest_, fabs(value));
  }

  __device__ void write(double* partials) const {
    double* own = partials + (int64_t{3} * blockIdx.x);
    fold_block(Fold::Sum, dot_, own);
    fold_block(Fold::Sum, squares_, own + 1);
    fold_block(Fold::Max, largest_, own + 2);
  }

 private:
  double dot_ = 0;
  double squares_ = 0;
  double largest_ = 0;
};

template <class T>
__global__ void gather_kernel(GatherPass pass, double* partials) {
  SegmentCursor cursor(pass.tensors);
  Summary summary;
  for_elements(pass.size, [&](int64_t i) {
    const T* source = cursor.element<T>(i);
    const double value =
        store<T>(pass.out, i, pass.scale * (source == nullptr ? load<T>(pass.out, i) : *source));
    summary.add(value, pass.against == nullptr ? value : load<T>(pass.against, i));
  });
  summary.write(partials);
}

template <class T>
__global__ void scatter_kernel(ScatterPass pass) {
  SegmentCursor cursor(pass.tensors);
  for_elements(pass.size, [&](int64_t i) {
    if (T* target = cursor.element<T>(i)) {
      *target = static_cast<const T*>(pass.flat)[i];
    }
  });
}

template <class T>
__global__ void advance_kernel(AdvancePass pass, double* partials) {
  SegmentCursor cursor(pass.tensors);
  double change = 0;
  double largest = 0;
  for_elements(pass.size, [&](int64_t i) {
    const double from = load<T>(pass.x, i);
    const double to = store<T>(pass.out, i, fma(pass.step, load<T>(pass.direction, i), from));
    if (T* target = cursor.element<T>(i)) {
      *target = static_cast<T>(to);
    }
    change = fold(Fold::Max, change, fabs(to - from));
    largest = fold(Fold::Max, largest, fabs(to));
  });
  fold_block(Fold::Max, change, partials + (int64_t{2} * blockIdx.x));
  fold_block(Fold::Max, largest, partials + (int64_t{2} * blockIdx.x) + 1);
}

/// How the blocks of dots_kernel divide the rows, the vectors and the elements.
struct DotsGrid {
  int64_t row_groups;
  int64_t vector_groups;
  int64_t parts;
};

// Consecutive blocks take the same elements of different rows, so that the vectors come from the
// cache. Each product is summed in an order that does not depend on its place in a group.
template <class T, class R>
__global__ void dots_kernel(DotsPass pass, DotsGrid grid, double* partials) {
  const int64_t first_row = (blockIdx.x % grid.row_groups) * kRowsAtOnce;
  const int64_t first_vector = (blockIdx.x / grid.row_groups % grid.vector_groups) * kVectorsAtOnce;
  const int64_t part = blockIdx.x / grid.row_groups / grid.vector_groups;
  const int64_t rows = pass.rows.count - first_row;
  const int64_t vectors = pass.vectors.count - first_vector;

  double sums[kRowsAtOnce][kVectorsAtOnce] = {};
  for_elements(pass.size, part, grid.parts, [&](int64_t i) {
    double values[kVectorsAtOnce];
#pragma unroll
    for (int v = 0; v < kVectorsAtOnce; ++v) {
      values[v] = v < vectors ? load<T>(pass.vectors.items[first_vector + v], i) : 0;
    }
#pragma unroll
    for (int k = 0; k < kRowsAtOnce; ++k) {
      const double row = k < rows ? load<R>(pass.rows.items[first_row + k], i) : 0;
#pragma unroll
      for (int v = 0; v < kVectorsAtOnce; ++v) {
        sums[k][v] = v < vectors ? fma(row, values[v], sums[k][v]) : 0;
      }
    }
  });
  double* own =
      partials + (((part * pass.rows.count) + first_row) * pass.vectors.count) + first_vector;
#pragma unroll
  for (int k = 0; k < kRowsAtOnce; ++k) {
#pragma unroll
    for (int v = 0; v < kVectorsAtOnce; ++v) {
      if (k < rows && v < vectors) {
        fold_block(Fold::Sum, sums[k][v], own + (k * pass.vectors.count) + v);
      }
    }
  }
}

template <class T, class R>
__global__ void difference_kernel(PairPass pass) {
  const auto subtract = [](void* start, const void* finish, void* copy, int64_t i) {
    const double difference = load<T>(finish, i) - load<T>(start, i);
    store<T>(start, i, copy == nullptr ? difference : store<R>(copy, i, difference));
  };
  for_elements(pass.products.size, [&](int64_t i) {
    subtract(pass.s, pass.x, pass.s_copy, i);
    subtract(pass.y, pass.gradient, pass.y_copy, i);
  });
}

template <class T, class R, bool WithRow>
__global__ void combine_kernel(CombinePass pass, double* partials) {
  const double* of_row = pass.coefficients + (WithRow ? pass.rows.count + 1 : 0);
  Summary summary;
  for_elements(pass.size, [&](int64_t i) {
    const double own = load<T>(pass.vector, i);
    double sum = pass.coefficients[0] * own;
    double second = of_row[0] * own;
#pragma unroll 8
    for (int64_t row = 0; row < pass.rows.count; ++row) {
      const double value = load<R>(pass.rows.items[row], i);
      sum = fma(pass.coefficients[row + 1], value, sum);
      second = fma(of_row[row + 1], value, second);
    }
    if constexpr (WithRow) {
      store<R>(pass.row, i, second);
    }
    summary.add(store<T>(pass.out, i, sum), own);
  });
  summary.write(partials);
}

// One block for each row. cuBLAS has no update that also multiplies, and its gemv would not give
// the bits of the product that this update returns, which a resumed run must reproduce.
template <class T>
__global__ void dense_kernel(DensePass pass) {
  const int64_t index = blockIdx.x;
  void* row = static_cast<T*>(pass.matrix) + (index * pass.size);
  double sum = 0;
  for_elements(pass.size, 0, 1, [&](int64_t i) {
    double entry = load<T>(row, i);
    if (pass.update) {
      entry *= pass.scale;
      for (int64_t k = 0; k < pass.terms.count; ++k) {
        const void* term = pass.terms.items[k];
        entry = fma(pass.weights[k], load<T>(term, index) * load<T>(term, i), entry);
      }
      entry = store<T>(row, i, entry);
    }
    sum = fma(entry, load<T>(pass.vector, i), sum);
  });
  fold_block(Fold::Sum, sum, &sum);
  if (threadIdx.x == 0) {
    store<T>(pass.out, index, sum);
  }
}

/// One block for each number of the result.
template <int = 0>
__global__ void total_kernel(Outputs outputs, int64_t parts) {
  const int64_t index = blockIdx.x;
  const Fold kind = index < outputs.reduction.sums ? Fold::Sum : Fold::Max;
  double value = 0;
  for_elements(parts, 0, 1, [&](int64_t part) {
    value = fold(kind, value, outputs.partials[(part * gridDim.x) + index]);
  });
  fold_block(kind, value, outputs.result + index);
}

}  // namespace torchqn::ops::cuda
