// The CPU kernels of the passes that bounds add, for the instruction set of the including file.
#pragma once

#include "ops/cpu/kernels.h"
#include "ops/cpu/lanes.h"

namespace torchqn::ops::cpu::TORCHQN_VARIANT {

struct LaneTotals {
  Lanes sums[2] = {};
  LargestMagnitude maxima[3];
};

/// One register's worth of elements, as box_passes.h describes it.
template <class T, class R, class Count>
struct LanesAt {
  using Element = T;
  using Number = double;
  using Value = Lanes;

  [[nodiscard]] Lanes get(const void* vector) const {
    return load(static_cast<const T*>(vector) + index, count);
  }
  [[nodiscard]] Lanes get_row(const void* row) const {
    return load(static_cast<const R*>(row) + index, count);
  }
  Lanes put(void* vector, Lanes values) {
    return store(static_cast<T*>(vector) + index, live(values, count), count);
  }
  void add(int sum, Lanes a, Lanes b) { totals.sums[sum] = multiply_add(a, b, totals.sums[sum]); }
  void raise(int maximum, Lanes values) { totals.maxima[maximum].add(live(values, count)); }

  int64_t index;
  Count count;
  LaneTotals& totals;
};

template <class Pass>
[[gnu::flatten]] void elements(const Pass& shared, Block block) {
  with_elements(shared.precision, shared.rows.precision, [&]<class T, class R>(T, R) {
    // A copy, which the compiler can keep in registers.
    const Pass pass = shared;
    LaneTotals totals;
    for_lanes(block.begin, block.end, [&]<class Count>(int64_t i, Count count) {
      LanesAt<T, R, Count> at = {.index = i, .count = count, .totals = totals};
      pass.apply(at);
    });
#pragma GCC unroll 5
    for (int64_t k = 0; k < Pass::kReduction.sums + Pass::kReduction.maxima; ++k) {
      block.result[k] = k < Pass::kReduction.sums
                            ? sum_lanes(totals.sums[k])
                            : totals.maxima[k - Pass::kReduction.sums].value();
    }
  });
}

inline void columns(const ColumnsPass& pass, Block block) {
  with_elements(Precision::Float64, pass.rows.precision, [&]<class R>(double, R) {
    double* out = pass.out + (block.begin * pass.rows.count);
    for (int64_t i = block.begin; i < block.end; ++i) {
      const int64_t index = pass.indices[i];
      for (int64_t row = 0; row < pass.rows.count; ++row) {
        *out++ = index >= 0 && index < pass.length
                     ? load(static_cast<const R*>(pass.rows.items[row]) + index, int64_t{1})[0]
                     : __builtin_nan("");
      }
    }
  });
}

}  // namespace torchqn::ops::cpu::TORCHQN_VARIANT
