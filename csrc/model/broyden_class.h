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

// BFGS soon corrects a matrix that is too large and is slow to correct one that is too small, and
// gamma = s'y / y'y reflects the stiffest directions, so I is usually the better start. The limits
// are for losses of extreme scale.
inline double first_scale(std::optional<bool> initial_scaling, double gamma) {
  if (initial_scaling) {
    return *initial_scaling ? gamma : 1;
  }
  constexpr double kMostAboveGamma = 1e6;
  return std::clamp(1.0, gamma, kMostAboveGamma * gamma);
}

}  // namespace torchqn::detail
