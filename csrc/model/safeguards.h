// What a method may do before it has a model, and what may enter one. There is no torch in here.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "ops/anywhere.h"

namespace torchqn::detail {

/// std::isnormal, which CUDA devices lack.
TORCHQN_ANYWHERE inline bool is_normal(double value) {
  return std::isfinite(value) && std::abs(value) >= std::numeric_limits<double>::min();
}

/// The largest move of any entry in a first trial along a gradient whose magnitudes have this
/// maximum and this sum, from parameters up to `magnitude`.
TORCHQN_ANYWHERE inline double initial_move(double largest, double sum, double magnitude,
                                            double epsilon) {
  // It is half of torch's first move, or half of the largest parameter if that is less. A scale or
  // a rate must stay positive, and a search can lengthen a short trial. The half was chosen from 1,
  // 0.5 and 0.1 on NIST's regressions.
  double move = largest * std::min(1.0, 1 / sum);
  move = (magnitude > 0 ? std::min(move, magnitude) : move) / 2;
  // But far enough to show some curvature. With a smaller gradient than this, torch does not move.
  constexpr double kLeastOfTorch = 3e-5;
  constexpr double kRoundings = 64;
  const double root = std::sqrt(epsilon);
  return std::max(
      {move, std::fmin(root, kLeastOfTorch), std::min(root, kRoundings * epsilon) * magnitude});
}

/// Whether s'y is positive beyond doubt. It is measured against s'g, the other product that it is
/// the difference of, which makes the test independent of the scaling of the parameters.
TORCHQN_ANYWHERE inline bool has_curvature(double sy, double yy, double sg) {
  return std::isfinite(sy) && is_normal(yy) &&
         sy > std::numeric_limits<double>::epsilon() * std::abs(sg) && is_normal(sy / yy);
}

}  // namespace torchqn::detail
