#pragma once

#include <cmath>
#include <cstdint>

#include "vectors/precision.h"

namespace torchqn::detail {

/// A place where the objective has been evaluated.
struct Point {
  Tensor x;
  Tensor gradient;
  /// What the closure returned, averaged over the ranks.
  double loss = 0;
  /// What is minimised: the loss, negated under `maximize`, plus weight decay.
  double value = 0;
  /// The gradient's summary. Its `dot()` is the slope along the direction that led here.
  Summary summary;
  /// max |g_i|, over the entries that no bound blocks.
  double optimality = 0;
  /// max |x_i|
  double magnitude = 0;
  /// max |x_i - origin_i|, for the origin of the move that led here.
  double change = 0;
  Precision precision;
  /// Differs between any two evaluations, so that results can be cached by it. Never 0.
  uint64_t id = 0;

  [[nodiscard]] bool is_finite() const { return std::isfinite(value) && summary.is_finite(); }
  [[nodiscard]] double headroom() const { return precision.headroom(magnitude); }
};

}  // namespace torchqn::detail
