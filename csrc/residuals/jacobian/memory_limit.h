#pragma once

#include <algorithm>
#include <iomanip>

#include "distributed/refusal.h"

namespace torchqn::detail {

struct OverMemoryLimit : c10::ValueError {
  using c10::ValueError::ValueError;
};

/// Counts the float64 values that a Gauss-Newton step is about to take, against max_dense_bytes.
/// What is counted in a copy is forgotten with it, which is how temporary memory is counted.
class MemoryLimit {
 public:
  /// Other work up to this size is not counted, like the many small tensors of any step.
  static constexpr double kUncountedValues = 1U << 18U;

  /// It starts with the values in the solver's matrices. The sizes of J and the `way_out` are for
  /// the message.
  MemoryLimit(int64_t rows, int64_t columns, double of_matrices, int64_t max_bytes,
              const char* way_out)
      : rows_(rows), columns_(columns), max_bytes_(max_bytes), way_out_(way_out) {
    reserve(of_matrices);
    uncounted_ = kUncountedValues;
  }

  /// Throws if they do not fit.
  void reserve(double values) {
    const double free = std::min(uncounted_, values);
    uncounted_ -= free;
    bytes_ += sizeof(double) * (values - free);
    if (bytes_ > static_cast<double>(max_bytes_)) {
      refuse<OverMemoryLimit>("a Gauss-Newton step for ", rows_, " residuals and ", columns_,
                              " parameter values needs at least ", std::fixed, std::setprecision(0),
                              bytes_, " bytes (", std::setprecision(1), bytes_ / 0x1p30,
                              " GiB), above max_dense_bytes=", max_bytes_, ". ", way_out_,
                              ", or raise "
                              "max_dense_bytes (docs/how_to/memory.md)");
    }
  }

  /// The values that count so far, and the way to take some of them back.
  [[nodiscard]] double counted() const { return (bytes_ / sizeof(double)) - uncounted_; }
  [[nodiscard]] double values_left() const {
    return uncounted_ + ((static_cast<double>(max_bytes_) - bytes_) / sizeof(double));
  }
  void release(double values) { bytes_ -= sizeof(double) * values; }

  /// How many backward passes to make together, if each takes a copy of a graph with this many
  /// values.
  [[nodiscard]] int64_t batch_for(double values, int64_t most = 64) const {
    // Larger batches fall out of the cache.
    constexpr double kMostValues = 1U << 21U;
    return static_cast<int64_t>(std::clamp(std::min(kMostValues, values_left()) / (1 + values), 1.0,
                                           static_cast<double>(most)));
  }

 private:
  int64_t rows_;
  int64_t columns_;
  int64_t max_bytes_;
  const char* way_out_;
  double bytes_ = 0;
  double uncounted_ = 0;
};

}  // namespace torchqn::detail
