#include "model/algebra/trust_subproblem.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <cmath>
#include <numeric>
#include <random>

namespace torchqn::detail {
namespace {

using Numbers = std::vector<double>;

/// p is a global minimum if and only if, for some sigma >= 0, (B + sigma I) p = -g, B + sigma I is
/// positive semidefinite, and either sigma = 0 or |p| = radius (Moré and Sorensen 1983).
void expect_optimal(const Numbers& eigenvalues, const Numbers& gradient, double radius) {
  const Numbers p = solve_trust_subproblem(eigenvalues, gradient, radius);
  const auto norm = [](const Numbers& v) {
    return std::sqrt(std::inner_product(v.begin(), v.end(), v.begin(), 0.0));
  };
  double sigma = 0;
  for (size_t i = 0; i < p.size(); ++i) {
    sigma -= p[i] * (gradient[i] + (eigenvalues[i] * p[i])) / (norm(p) * norm(p));
  }
  const double tolerance = 1e-12 * (norm(eigenvalues) + (norm(gradient) / radius));
  for (size_t i = 0; i < p.size(); ++i) {
    EXPECT_NEAR((eigenvalues[i] + sigma) * p[i], -gradient[i], tolerance * radius);
  }
  EXPECT_GE(sigma, std::max(0.0, -eigenvalues[0]) - tolerance);
  EXPECT_LE(norm(p), radius * (1 + 1e-12));
  EXPECT_NEAR(sigma * (1 - (norm(p) / radius)), 0, tolerance);
}

TEST(TrustSubproblem, IsOptimalForDefiniteIndefiniteAndHardProblems) {
  std::mt19937 generator(1);  // NOLINT(*-random-generator-seed)
  std::normal_distribution<double> normal;
  for (int trial = 0; trial < 600; ++trial) {
    Numbers eigenvalues(2 + (trial % 7));
    Numbers gradient(eigenvalues.size());
    std::ranges::generate(eigenvalues, [&] {
      return trial % 2 == 0 ? normal(generator) : std::exp(3 * normal(generator));
    });
    std::ranges::generate(gradient, [&] { return normal(generator); });
    std::ranges::sort(eigenvalues);
    gradient[0] *= std::array{1.0, 0.0, 1e-17}.at(trial % 3);
    expect_optimal(eigenvalues, gradient, std::exp(3 * normal(generator)));
  }
}

TEST(TrustSubproblem, LeavesASaddleAlongItsNegativeCurvature) {
  const Numbers p = solve_trust_subproblem(Numbers{-2, -2, 1}, Numbers{0, 0, 3}, 2);
  EXPECT_DOUBLE_EQ(p[2], -1);
  EXPECT_DOUBLE_EQ(std::hypot(p[0], p[1]), std::sqrt(3));
}

}  // namespace
}  // namespace torchqn::detail
