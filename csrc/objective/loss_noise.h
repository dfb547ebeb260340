#pragma once

#include <cmath>
#include <limits>

#include "ops/anywhere.h"

namespace torchqn::detail {

constexpr double kFloat32Epsilon = std::numeric_limits<float>::epsilon();

/// A loss that was computed in float64 passes this by chance about once in 500 million times,
/// unless it is a round number.
TORCHQN_ANYWHERE inline bool has_only_float32_digits(double loss) {
  return static_cast<float>(loss) == loss;
}

/// How far rounding may have moved a loss of this size, computed in a dtype with this epsilon.
TORCHQN_ANYWHERE inline double loss_noise(double size, double epsilon) {
  constexpr double kUnitsInLastPlace = 4;
  // The residuals of a good fit cancel several more digits, which float64 can spare. This value was
  // fitted to NIST's regressions (benchmarks/nist.py), of which it solves four more.
  constexpr double kLeastNoise = 1e-12;
  return std::fmax(kUnitsInLastPlace * epsilon, kLeastNoise) * size;
}

}  // namespace torchqn::detail
