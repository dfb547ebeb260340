// What the stopping rules are told about a point and about a step. There is no torch in here.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <optional>

#include "ops/anywhere.h"

namespace torchqn::detail {

/// Empty for the defaults, which follow the scale of the loss.
struct Tolerances {
  std::optional<double> gradient;
  std::optional<double> change;
};

struct PointStats {
  /// A share of the loss. Above a loss of 1 it is absolute, as torch's tolerances are.
  [[nodiscard]] TORCHQN_ANYWHERE double share_of_loss(double share) const {
    return share * std::min(1.0, std::abs(value));
  }

  double value;
  /// max |g_i|, over the entries that no bound blocks.
  double optimality;
  /// max |x_i|
  double magnitude;
  /// The rounding of the loss, and that of the parameters as a share of them.
  double noise;
  double epsilon;
  /// Whether the gradient is exactly zero, also in the entries that a bound blocks.
  bool has_zero_gradient = false;
};

struct StepStats {
  /// The loss can stand still by chance, or while a master copy moves, and the slopes then tell.
  [[nodiscard]] TORCHQN_ANYWHERE double loss_change() const {
    return std::max(std::abs(decrease), std::abs(first_slope + last_slope) / 2) +
           std::abs(look_ahead_change);
  }

  /// The same, or more if the step stopped well short of the minimum along its line.
  [[nodiscard]] TORCHQN_ANYWHERE double possible_change() const {
    return curvature() > 0 ? std::max(loss_change(), first_slope / curvature() * first_slope / 2)
                           : std::numeric_limits<double>::infinity();
  }

  /// s'y
  [[nodiscard]] TORCHQN_ANYWHERE double curvature() const { return last_slope - first_slope; }

  /// g's at the two ends of the step s.
  double first_slope;
  double last_slope;
  double decrease;
  /// max |s_i|
  double parameter_change;
  /// How the loss changed on the way to the start of the step.
  double look_ahead_change = 0;
  /// Whether the method never accepts a rise of the loss.
  bool is_monotone = true;
  /// Whether it may be small only because its solve was cut short.
  bool is_truncated = false;
};

}  // namespace torchqn::detail
