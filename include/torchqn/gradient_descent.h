#pragma once

#include <torchqn/optimizer.h>

namespace torchqn {

/// The options of GradientDescent.
class TORCHQN_API GradientDescentOptions
    : public detail::LineSearchOptions<GradientDescentOptions> {
  TORCHQN_OPTIONS_OF(GradientDescent)
  GradientDescentOptions() = default;

  /// The weight of the last direction or move.
  TORCHQN_OPTION(double, momentum, 0.0, detail::fraction());
  /// Whether the gradient is taken at the look-ahead point, or the momentum is a heavy ball's.
  TORCHQN_OPTION(bool, nesterov, false);
};

/// Steepest descent, with any of the step rules, and with momentum if asked.
class GradientDescent : public detail::OptimizerWith<GradientDescentOptions> {
 public:
  using OptimizerWith::OptimizerWith;
};

}  // namespace torchqn
