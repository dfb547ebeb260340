#include "stopping/stall_detector.h"

#include <gtest/gtest.h>

#include "host_point.h"

namespace torchqn::test {
namespace {

using namespace detail;

constexpr PointStats kFlat = {
    .value = 1, .optimality = 1e-3, .magnitude = 1, .noise = 1e-12, .epsilon = kEpsilon};
constexpr StepStats kShortStep = {
    .first_slope = -2e-10, .last_slope = 0, .decrease = 1e-10, .parameter_change = 1e-6};

/// The iterations, of the first 100, at which a stall of this kind is reported.
std::vector<int> reports(Stall kind,
                         const std::function<void(int, PointStats&, StepStats&)>& edit) {
  StallDetector detector = {.lowest_value = kFlat.value, .lowest_optimality = kFlat.optimality};
  std::vector<int> iterations;
  for (int iteration = 1; iteration <= 100; ++iteration) {
    PointStats point = kFlat;
    StepStats step = kShortStep;
    edit(iteration, point, step);
    if (detector.record(point, step, is_small_change(point, step, std::nullopt)) == kind) {
      iterations.push_back(iteration);
    }
  }
  return iterations;
}

TEST(StallDetector, ReportsASlowRunAtEverLongerIntervals) {
  const auto creep = [](int i, PointStats& point, StepStats&) { point.value -= 1e-10 * i; };
  EXPECT_EQ(reports(Stall::Slow, creep), (std::vector{20, 40, 80}));
  EXPECT_TRUE(reports(Stall::Stuck, creep).empty());
}

TEST(StallDetector, CountsOnlySmallChangesInARow) {
  EXPECT_TRUE(reports(Stall::Slow, [](int i, PointStats&, StepStats& step) {
                step.decrease = i % 15 == 0 ? 1e-3 : step.decrease;
              }).empty());
}

TEST(StallDetector, IsStuckAfterSixtyIterationsThatGainOnlyRounding) {
  const auto drift = [](int i, PointStats& point, StepStats&) { point.value -= 1e-15 * i; };
  EXPECT_EQ(reports(Stall::Stuck, drift).at(0), 60);
}

TEST(StallDetector, IsStuckSoonerIfTheStepsAreTiny) {
  const auto jitter = [](int, PointStats&, StepStats& step) { step.parameter_change = kEpsilon; };
  EXPECT_EQ(reports(Stall::Stuck, jitter).at(0), 10);
}

TEST(StallDetector, CountsAFallingGradientAsProgress) {
  EXPECT_TRUE(reports(Stall::Stuck, [](int i, PointStats& point, StepStats&) {
                point.optimality /= 1 + i;
              }).empty());
}

TEST(StallDetector, NeverCallsAMethodStuckThatMayClimb) {
  EXPECT_TRUE(reports(Stall::Stuck, [](int, PointStats&, StepStats& step) {
                step.is_monotone = false;
              }).empty());
}

TEST(SmallChange, IsRelativeToALossBelowOne) {
  PointStats point = kFlat;
  EXPECT_TRUE(is_small_change(point, kShortStep, std::nullopt));
  point.value = 1e-3;
  EXPECT_FALSE(is_small_change(point, kShortStep, std::nullopt));
}

TEST(SmallChange, IsNotAStepFarShortOfTheMinimumAlongItsLine) {
  StepStats step = kShortStep;
  for (const double last_slope : {-1.999e-10, -2.1e-10}) {
    step.last_slope = last_slope;
    EXPECT_FALSE(is_small_change(kFlat, step, std::nullopt));
  }
}

TEST(SmallChange, IsNotALossThatStandsStillByChance) {
  StepStats step = {.first_slope = -1, .last_slope = 0, .decrease = 0, .parameter_change = 1};
  EXPECT_FALSE(is_small_change(kFlat, step, 1e-6));
  step = {.first_slope = 0, .last_slope = 0, .decrease = 0, .parameter_change = 1};
  EXPECT_TRUE(is_small_change(kFlat, step, 1e-6));
  step.look_ahead_change = 1;
  EXPECT_FALSE(is_small_change(kFlat, step, 1e-6));
}

TEST(SmallChange, IsASmallStepOnlyUnderTheUsersTolerance) {
  const StepStats step = {
      .first_slope = -2, .last_slope = 0, .decrease = 1, .parameter_change = 1e-12};
  EXPECT_TRUE(is_small_change(kFlat, step, 1e-9));
  EXPECT_FALSE(is_small_change(kFlat, step, std::nullopt));
}

}  // namespace
}  // namespace torchqn::test
