// The CUDA kernels of the passes. Like threads.cuh, the tests compile it for the CPU too.
#pragma once

#include "ops/cuda/threads.cuh"

namespace torchqn::ops::cuda {

constexpr int kRowsAtOnce = 4;
constexpr int kVectorsAtOnce = 3;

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
template <class T>
class Summary {
 public:
  __device__ void add(const Run<T>& run, const Run<T>& against) {
    against.add_product(run, dot_);
    run.add_product(run, squares_);
    largest_ = fold(Fold::Max, largest_, run.largest());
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
  T largest_ = 0;
};

template <class T>
__global__ void gather_kernel(GatherPass pass, double* partials) {
  SegmentCursor cursor(pass.tensors);
  Summary<T> summary;
  const bool is_scaled = pass.scale != 1;
  Run<T>::for_each(pass.size, blockIdx.x, gridDim.x, [&](int64_t first) {
    Run<T> run = {};
#pragma unroll
    for (int item = 0; item < Run<T>::kLength; ++item) {
      if (const int64_t i = Run<T>::index(first, item); i < pass.size) {
        const T* source = cursor.element<T>(i);
        run.values[item] = source == nullptr ? static_cast<const T*>(pass.out)[i] : *source;
      }
    }
    if (is_scaled) {
#pragma unroll
      for (T& value : run.values) {
        value = rounded<T>(pass.scale * value);
      }
    }
    run.write(pass.out, first, pass.size);
    summary.add(run, pass.against == nullptr ? run : Run<T>::read(pass.against, first, pass.size));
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
  T change = 0;
  T largest = 0;
  for_elements(pass.size, [&](int64_t i) {
    const T from = static_cast<const T*>(pass.x)[i];
    T to = rounded<T>(std::fma(pass.step, load<T>(pass.direction, i), convert<double>(from)));
    if (pass.lower != nullptr) {
      const T least = static_cast<const T*>(pass.lower)[i];
      const T most = static_cast<const T*>(pass.upper)[i];
      to = to < least ? least : to;
      to = to > most ? most : to;
    }
    static_cast<T*>(pass.out)[i] = to;
    if (T* target = cursor.element<T>(i)) {
      *target = to;
    }
    change = fold(Fold::Max, change, std::fabs(to - from));
    largest = fold(Fold::Max, largest, std::fabs(to));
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

  // A group that is not full repeats its last row, so that all loads can be issued together.
  const void* own_rows[kRowsAtOnce];
#pragma unroll
  for (int k = 0; k < kRowsAtOnce; ++k) {
    own_rows[k] = pass.rows.items[first_row + (k < rows ? k : rows - 1)];
  }
  double sums[kRowsAtOnce][kVectorsAtOnce] = {};
  Run<T>::for_each(pass.size, part, grid.parts, [&](int64_t first) {
    Run<T> runs[kRowsAtOnce];
#pragma unroll
    for (int k = 0; k < kRowsAtOnce; ++k) {
      runs[k] = Run<T>::template read<R>(own_rows[k], first, pass.size);
    }
#pragma unroll
    for (int v = 0; v < kVectorsAtOnce; ++v) {
      if (v < vectors) {
        const auto vector = Run<T>::read(pass.vectors.items[first_vector + v], first, pass.size);
#pragma unroll
        for (int k = 0; k < kRowsAtOnce; ++k) {
          runs[k].add_product(vector, sums[k][v]);
        }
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
  const int64_t size = pass.products.size;
  const auto subtract = [&](void* start, const void* finish, void* copy, int64_t first) {
    auto run = Run<T>::read(finish, first, size);
    const auto before = Run<T>::read(start, first, size);
#pragma unroll
    for (int item = 0; item < Run<T>::kLength; ++item) {
      run.values[item] -= before.values[item];
    }
    if (copy != nullptr) {
      run.template write<R>(copy, first, size);
    }
    run.write(start, first, size);
  };
  Run<T>::for_each(size, blockIdx.x, gridDim.x, [&](int64_t first) {
    subtract(pass.s, pass.x, pass.s_copy, first);
    subtract(pass.y, pass.gradient, pass.y_copy, first);
  });
}

/// A weighted sum of runs.
template <class T>
class Combination {
 public:
  __device__ void add(const Run<T>& run, double weight) {
#pragma unroll
    for (int item = 0; item < Run<T>::kLength; ++item) {
      sums_[item] = std::fma(weight, convert<double>(run.values[item]), sums_[item]);
    }
  }

  [[nodiscard]] __device__ Run<T> result() const {
    Run<T> run;
#pragma unroll
    for (int item = 0; item < Run<T>::kLength; ++item) {
      run.values[item] = rounded<T>(sums_[item]);
    }
    return run;
  }

 private:
  double sums_[Run<T>::kLength] = {};
};

/// With `Results` 2 it writes the pass's row too.
template <class T, class R, int Results>
__global__ void combine_kernel(CombinePass pass, double* partials) {
  const int64_t terms = pass.rows.count + 1;
  Summary<T> summary;
  Run<T>::for_each(pass.size, blockIdx.x, gridDim.x, [&](int64_t first) {
    Combination<T> sums[Results];
    const auto add = [&](const Run<T>& run, int64_t term) {
#pragma unroll
      for (int result = 0; result < Results; ++result) {
        sums[result].add(run, pass.coefficients[(result * terms) + term]);
      }
    };
    const auto own = Run<T>::read(pass.vector, first, pass.size);
    add(own, 0);
    for (int64_t row = 0; row < pass.rows.count; row += kRowsAtOnce) {
      Run<T> runs[kRowsAtOnce];
#pragma unroll
      for (int k = 0; k < kRowsAtOnce; ++k) {
        const int64_t which = row + k < pass.rows.count ? row + k : row;
        runs[k] = Run<T>::template read<R>(pass.rows.items[which], first, pass.size);
      }
#pragma unroll
      for (int k = 0; k < kRowsAtOnce; ++k) {
        if (row + k < pass.rows.count) {
          add(runs[k], row + k + 1);
        }
      }
    }
    if constexpr (Results == 2) {
      sums[1].result().template write<R>(pass.row, first, pass.size);
    }
    Run<T> out = sums[0].result();
    out.write(pass.out, first, pass.size);
    summary.add(out, own);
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
