#include "stopping/gradient_test.h"

#include <gtest/gtest.h>

#include "host_point.h"

namespace torchqn::test {
namespace {

struct Arrival {
  double value = 1;
  Numbers x = {1};
  Numbers gradient;
  /// By default, the gradient has just fallen to a hundredth.
  Numbers previous_gradient = {};
  double curvature = 1e-12;
  double scale = 1;
};

bool passes(const Arrival& arrival) {
  HostPoint point(arrival.value, arrival.x, arrival.gradient);
  const Vector<double> previous = point.filled(0);
  if (arrival.previous_gradient.empty()) {
    point.assign(previous, 100 * point.gradient);
  } else {
    point.assign(previous, point.keep(arrival.previous_gradient));
  }
  const detail::StepStats step = {
      .first_slope = -arrival.curvature, .last_slope = 0, .decrease = 0, .parameter_change = 0};
  return passes_gradient_test(point.stats(), point, previous, step, arrival.scale);
}

TEST(GradientTest, HasTorchsToleranceForALossOfOrdinarySize) {
  EXPECT_TRUE(passes({.gradient = {0.9e-7}}));
  EXPECT_FALSE(passes({.gradient = {1.1e-7}}));
}

TEST(GradientTest, IsStricterForASmallLossAndNoLooserForALargeOne) {
  EXPECT_FALSE(passes({.gradient = {1e-8}, .scale = 1e-3}));
  EXPECT_FALSE(passes({.gradient = {5e-7}, .scale = 1e6}));
}

TEST(GradientTest, WeighsTheGradientAgainstTheLossAndTheParameter) {
  EXPECT_FALSE(passes({.value = 1e-3, .gradient = {1e-8}}));
  // (x / 1e9 - 1)^2 at 3e9.
  EXPECT_FALSE(passes({.value = 4, .x = {3e9}, .gradient = {4e-9}}));
}

TEST(GradientTest, AcceptsALossThatFallsToZero) {
  // (x - 1)^2 near its minimum.
  EXPECT_TRUE(passes({.value = 1e-16, .x = {1 + 1e-8}, .gradient = {2e-8}}));
}

TEST(GradientTest, DoesNotCallALossZeroBecauseItIsSmall) {
  // (x - 1e-10)^2 at twice its solution.
  EXPECT_FALSE(passes({.value = 1e-20, .x = {2e-10}, .gradient = {2e-10}}));
}

TEST(GradientTest, DoesNotCallALossZeroBecauseAParameterIsHuge) {
  EXPECT_FALSE(passes({.value = 1e-6, .x = {1e9}, .gradient = {1e-8}}));
}

TEST(GradientTest, RefusesAnEntryThatHardlyChangesWhileTheOthersConverge) {
  // The second is (x / 1e9 - 1)^2 at 0.
  const Numbers gradient = {1e-9, -2e-9};
  EXPECT_TRUE(passes({.x = {1, 0}, .gradient = gradient, .previous_gradient = {1e-7, -1e-7}}));
  EXPECT_FALSE(passes({.x = {1, 0},
                       .gradient = gradient,
                       .previous_gradient = {1e-7, -2.002e-9},
                       .curvature = 1e-14}));
}

TEST(GradientTest, RefusesASlowEntryAfterAStepThatWasStillLong) {
  const Numbers previous = {1.05e-8};
  EXPECT_TRUE(passes({.gradient = {1e-8}, .previous_gradient = previous, .curvature = 1e-10}));
  EXPECT_FALSE(passes({.gradient = {1e-8}, .previous_gradient = previous, .curvature = 1e-7}));
}

TEST(GradientTest, AllowsForChanceAmongManyEntries) {
  Numbers previous(1000, 1e-6);
  previous[0] = 1.001e-8;
  EXPECT_TRUE(passes(
      {.x = Numbers(1000, 1), .gradient = Numbers(1000, 1e-8), .previous_gradient = previous}));
}

TEST(GradientTest, IgnoresAParameterThatTheLossDoesNotUse) {
  EXPECT_TRUE(passes({.x = {1, 1}, .gradient = {1e-8, 0}}));
}

}  // namespace
}  // namespace torchqn::test
