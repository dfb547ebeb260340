#pragma once

#include <functional>
#include <span>

#include "vectors/point.h"

namespace torchqn::detail {

/// What sampled pairs need of a model: that it can replace all its pairs at once.
class SampleStore {
 public:
  /// Writes a pair into each s and y. They are the model's own vectors, or undefined.
  using Fill = std::function<void(std::span<Tensor> s, std::span<Tensor> y)>;

  SampleStore() = default;
  SampleStore(const SampleStore&) = delete;
  SampleStore& operator=(const SampleStore&) = delete;
  virtual ~SampleStore() = default;

  /// Replaces all pairs by those that `fill` writes. Returns how many of them were skipped.
  virtual int64_t resample(const Point& origin, const Fill& fill) = 0;
};

}  // namespace torchqn::detail
