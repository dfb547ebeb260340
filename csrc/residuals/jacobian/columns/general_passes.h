// The Jacobian of any tensor by passes that know nothing of its graph. The problems are
// independent, so one pass serves them all: it gives one row, or one column, of every problem's
// Jacobian.
#pragma once

#include "graph/leaves.h"

namespace torchqn::detail {

/// A choice of `batch_for` where there is no limit on memory.
inline int64_t passes_in_cache(double values) {
  return static_cast<int64_t>(std::clamp(0x1p18 / values, 1.0, 64.0));
}

struct GeneralPasses {
  /// Both take [problems, rows] with its graph, and give [values, problems, rows] in its dtype.
  /// Reverse mode makes a pass for each row.
  [[nodiscard]] Tensor reverse_mode(const Tensor& rows) const;
  /// Forward mode makes one for each value: J'v is linear in v, and its derivative by v is J.
  /// Undefined if the graph has no second derivative.
  [[nodiscard]] Tensor forward_mode(const Tensor& rows) const;

  const Leaves& leaves;
  std::vector<size_t> parameters;
  /// How many passes to make together, if each takes so many values.
  std::function<int64_t(double)> batch_for = [](double /*values*/) { return 1; };
  /// Called between the passes. It may throw to interrupt them.
  std::function<void()> poll = [] {};
};

}  // namespace torchqn::detail
