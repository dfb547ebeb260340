#pragma once

#include <functional>
#include <span>

#include "vectors/point.h"

namespace torchqn::detail {

/// What sampled pairs need of a model: that it can replace all its pairs at once.
class SampleStore {
 public:
  /// Writes pairs into the first of s and y, and returns how many. They are the model's own
  /// vectors, or undefined.
  using Fill = std::function<int64_t(std::span<Tensor> s, std::span<Tensor> y)>;

  SampleStore() = default;
  SampleStore(const SampleStore&) = delete;
  SampleStore& operator=(const SampleStore&) = delete;
  virtual ~SampleStore() = default;

  /// Replaces all pairs by those that `fill` writes. Returns how many of them were skipped.
  virtual int64_t resample(const Point& origin, const Fill& fill) = 0;
};

}  // namespace torchqn::detail
