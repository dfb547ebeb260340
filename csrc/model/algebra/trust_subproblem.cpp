#include "model/algebra/trust_subproblem.h"

#include <algorithm>
#include <cmath>
#include <limits>

namespace torchqn::detail {

// The solution is p_i = -g_i / (gap_i + extra), where the gaps are the eigenvalues shifted just
// enough to be non-negative. Keeping `extra` apart from that shift resolves it however small it is,
// so a case that is nearly the hard one needs no treatment of its own.
std::vector<double> solve_trust_subproblem(std::span<const double> eigenvalues,
                                           std::span<const double> gradient, double radius) {
  const size_t size = eigenvalues.size();
  const double shift = std::max(0.0, -eigenvalues.front());
  double extra = 0;
  for (size_t i = 0; i < size; ++i) {
    extra = std::max(extra, (std::abs(gradient[i]) / radius) - (eigenvalues[i] + shift));
  }

  // In units of the radius. From this lower bound, Newton's method on 1 / |p| - 1 rises to its root
  // without overshooting.
  constexpr int kMostIterations = 100;
  constexpr double kTolerance = 16 * std::numeric_limits<double>::epsilon();
  std::vector<double> step(size);
  double squares = 0;
  for (int iteration = 0; iteration < kMostIterations; ++iteration) {
    squares = 0;
    double sensitivity = 0;
    for (size_t i = 0; i < size; ++i) {
      const double curvature = (eigenvalues[i] + shift) + extra;
      if (curvature > 0) {
        step[i] = -gradient[i] / radius / curvature;
        squares += step[i] * step[i];
        sensitivity += step[i] * step[i] / curvature;
      }
    }
    if (squares <= 1 + kTolerance) {
      break;
    }
    extra += (std::sqrt(squares) - 1) * squares / sensitivity;
  }
  if (shift > 0 && extra == 0) {
    // The hard case: the gradient has no part along the direction of most negative curvature.
    step.front() = std::sqrt(std::max(0.0, 1 - squares));
  }
  for (double& entry : step) {
    entry *= radius;
  }
  return step;
}

}  // namespace torchqn::detail
