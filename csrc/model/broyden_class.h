// The scalars of an update in Broyden's class, whichever way the matrix is stored.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <optional>

namespace torchqn::detail {

struct SelfScaled {
  double phi;
  double tau;
};

/// The most by which a self-scaled matrix may overestimate its newest pair, as y'Hy / s'y.
///
/// The published rules only ever enlarge H. But a network's curvature can grow ten thousand times
/// as it leaves its start, and H keeps its old scale in every direction that no pair has measured.
/// The steps are then mostly long moves in those directions, which saturate the units: the network
/// fits its points and nothing between them. Some overestimate is what makes the method fast. On
/// the problems of benchmarks/errors.py ssbroyden, 100 left some runs ten times less accurate, and
/// 15 slowed the fits.
constexpr double kMostOverestimate = 30;

/// The divisor `tau` of H, raised if H would otherwise pass that limit. h = y'Hy / s'y.
inline double limit_overestimate(double tau, double h) {
  return std::max(tau, h / kMostOverestimate);
}

/// Al-Baali's choice, from b = s'Bs / s'y and h = y'Hy / s'y, for n parameters.
inline SelfScaled self_scaled_broyden(double b, double h, int64_t n) {
  // a >= 0 by Cauchy-Schwarz, and at 0 all members of the class are the same.
  const double a = std::max((b * h) - 1, std::numeric_limits<double>::epsilon());
  // 1 - sqrt(a / (1 + a)), without its cancellation for large a.
  const double r = std::min(1.0, h / (1 + a) / (1 + std::sqrt(a / (1 + a))));
  const double theta = std::max((r - 1) / a, std::min(1 / r, (1 - b) / b));
  const double sigma = std::max(r, 1 + (a * theta));
  const double q = n == 1 ? 1 : std::pow(sigma, 1 / static_cast<double>(1 - n));
  const double p = std::min(1.0, 1 / b);
  return {.phi = (1 - theta) / sigma,
          .tau = theta <= 0 ? std::min(p * q, sigma) : p * std::min(q, 1 / theta)};
}

/// The first matrix as a multiple of the identity, given gamma = s'y / y'y of the first pair.
///
/// BFGS soon corrects a matrix that is too large and is slow to correct one that is too small, and
/// gamma reflects the stiffest directions. So by default a self-scaled matrix starts as large as it
/// may be, and any other as the identity, within limits that are for losses of extreme scale.
inline double first_scale(std::optional<bool> initial_scaling, double gamma, bool is_self_scaled) {
  if (initial_scaling) {
    return *initial_scaling ? gamma : 1;
  }
  constexpr double kMostAboveGamma = 1e6;
  return is_self_scaled ? kMostOverestimate * gamma
                        : std::clamp(1.0, gamma, kMostAboveGamma * gamma);
}

}  // namespace torchqn::detail
