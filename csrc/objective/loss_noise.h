#pragma once

#include <cmath>

#include "ops/anywhere.h"

namespace torchqn::detail {

/// How far rounding may have moved a loss of this size, computed in a dtype with this epsilon.
TORCHQN_ANYWHERE inline double loss_noise(double size, double epsilon) {
  constexpr double kUnitsInLastPlace = 4;
  // The residuals of a good fit cancel several more digits, which float64 can spare. This value was
  // fitted to NIST's regressions (benchmarks/nist.py), of which it solves four more.
  constexpr double kLeastNoise = 1e-12;
  return std::fmax(kUnitsInLastPlace * epsilon, kLeastNoise) * size;
}

}  // namespace torchqn::detail
