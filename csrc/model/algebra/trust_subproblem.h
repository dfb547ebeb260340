#pragma once

#include <span>
#include <vector>

namespace torchqn::detail {

/// The p that minimises g'p + p'Bp / 2 within |p| <= radius, for the diagonal B with these
/// ascending eigenvalues, of any sign (Moré and Sorensen 1983).
std::vector<double> solve_trust_subproblem(std::span<const double> eigenvalues,
                                           std::span<const double> gradient, double radius);

}  // namespace torchqn::detail
