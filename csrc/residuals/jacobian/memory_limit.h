#pragma once

#include <iomanip>

#include "distributed/refusal.h"

namespace torchqn::detail {

/// Counts the float64 values that a Gauss-Newton step is about to take, against max_dense_bytes.
/// What is counted in a copy is forgotten with it, which is how temporary memory is counted.
class MemoryLimit {
 public:
  /// It starts with the three matrices of J's smaller side.
  MemoryLimit(int64_t rows, int64_t columns, int64_t max_bytes)
      : rows_(rows), columns_(columns), max_bytes_(max_bytes) {
    const auto side = static_cast<double>(std::min(rows, columns));
    reserve(3 * side * side);
    // Other work up to this size is not counted, like the many small tensors of any step.
    constexpr double kUncountedValues = 1U << 18U;
    uncounted_ = kUncountedValues;
  }

  /// Throws if they do not fit.
  void reserve(double values) {
    const double free = std::min(uncounted_, values);
    uncounted_ -= free;
    bytes_ += sizeof(double) * (values - free);
    if (bytes_ > static_cast<double>(max_bytes_)) {
      refuse("a Gauss-Newton step for ", rows_, " residuals and ", columns_,
             " parameter values needs at least ", std::fixed, std::setprecision(0), bytes_,
             " bytes (", std::setprecision(1), bytes_ / 0x1p30,
             " GiB), above max_dense_bytes=", max_bytes_,
             ". Use SSBroyden with history_size=100 or LBFGS, or fewer points, or raise "
             "max_dense_bytes (docs/how_to/memory.md)");
    }
  }

  [[nodiscard]] double values_left() const {
    return uncounted_ + ((static_cast<double>(max_bytes_) - bytes_) / sizeof(double));
  }

 private:
  int64_t rows_;
  int64_t columns_;
  int64_t max_bytes_;
  double bytes_ = 0;
  double uncounted_ = 0;
};

}  // namespace torchqn::detail
