#include <gtest/gtest.h>

#include "host_point.h"
#include "stopping/run_state.h"

namespace torchqn::test {
namespace {

using namespace detail;
using enum Findings::Kind;

constexpr PointStats kStalled = {
    .value = 1, .optimality = 1e-4, .magnitude = 1, .noise = 1e-12, .epsilon = kEpsilon};
constexpr Outcome kConverged = Status::ChangeTolerance;

struct Case {
  PointStats point = kStalled;
  Tolerances tolerances = {};
  Stall stall = Stall::Stuck;
  Status failure = Status::PrecisionLimit;
};

std::optional<Outcome> judged(const Findings& findings, const Case& own = {}) {
  return verdict(own.point, findings, own.tolerances, own.stall, own.failure);
}

PointStats stalled_at(double value, double noise) {
  PointStats point = kStalled;
  point.value = value;
  point.noise = noise;
  return point;
}

TEST(Verdict, IsConvergedIfNewtonsStepPromisesNothingVisible) {
  EXPECT_EQ(judged({.kind = Resolved, .decrease = 9e-8, .gain = 1}), kConverged);
  const Findings more = {.kind = Resolved, .decrease = 1e-5, .gain = 1};
  EXPECT_EQ(judged(more), Outcome(Status::PrecisionLimit));
  EXPECT_EQ(judged(more, {.point = stalled_at(1, 1e-4)}), kConverged);
  EXPECT_EQ(judged({.kind = Resolved, .decrease = 1e-5, .gain = 1, .rounding = 1e-4}), kConverged);
}

TEST(Verdict, NamesWhatKeptNewtonsStepFromBeingFound) {
  EXPECT_EQ(judged({.kind = Kink, .gain = 1}), Outcome(Status::PrecisionLimit, Cause::Kink));
  EXPECT_EQ(judged({.kind = Unresolved, .gain = 1}),
            Outcome(Status::PrecisionLimit, Cause::Scaling));
}

TEST(Verdict, TakesOtherEvidenceWhereNewtonsStepTellsNothing) {
  EXPECT_EQ(judged({.kind = Kink, .gain = 9e-6}), kConverged);
  EXPECT_EQ(judged({.kind = Kink, .gain = 1, .is_zero_to_rounding = true}), kConverged);
}

TEST(Verdict, TakesNoLossForZeroBecauseItIsSmall) {
  EXPECT_NE(judged({.kind = Kink, .gain = 1}, {.point = stalled_at(1e-40, 0)}), kConverged);
  EXPECT_EQ(judged({.kind = Vanishing, .gain = 1}, {.point = stalled_at(1e-19, 0)}), kConverged);
}

TEST(Verdict, LetsNoiseExcuseOnlyASmallGain) {
  EXPECT_EQ(judged({.gain = 1e-4}, {.point = stalled_at(1000, 5e-4)}), kConverged);
  EXPECT_NE(judged({.gain = 1e-2}, {.point = stalled_at(1, 0.1)}), kConverged);
}

TEST(Verdict, DoesNotTakeTheWordOfAGradientThatASearchHasContradicted) {
  EXPECT_EQ(judged({.gain = 1e-9}, {.failure = Status::LineSearchFailed}),
            Outcome(Status::LineSearchFailed));
}

TEST(Verdict, HoldsToTheUsersTolerance) {
  const Case strict = {.tolerances = {.gradient = {}, .change = 1e-14}};
  EXPECT_NE(judged({.kind = Resolved, .decrease = 1e-13}, strict), kConverged);
  EXPECT_EQ(judged({.kind = Resolved, .decrease = 1e-15, .gain = 1}, strict), kConverged);
  EXPECT_NE(judged({.kind = Kink, .decrease = 0, .gain = 1e-9}, strict), kConverged);
}

TEST(Verdict, LetsASlowRunGoOnUnlessItIsAtAMinimum) {
  EXPECT_EQ(judged({.gain = 1}, {.stall = Stall::Slow}), std::nullopt);
  EXPECT_EQ(judged({.kind = Resolved}, {.stall = Stall::Slow}), kConverged);
}

TEST(Verdict, WantsASearchUnlessNewtonsStepIsKnownToBeWorthless) {
  EXPECT_FALSE(is_worth_a_search(kStalled, {.kind = Resolved, .decrease = 1e-9}, {}));
  EXPECT_TRUE(is_worth_a_search(kStalled, {.kind = Resolved, .decrease = 1e-5}, {}));
  EXPECT_TRUE(is_worth_a_search(kStalled, {.kind = Kink, .decrease = 1e-9}, {}));
}

TEST(RunState, CountsOnlyANewLowAsProgress) {
  const RunState run = RunState::starting_at(stalled_at(0.9, 0));
  EXPECT_TRUE(run.made_progress(kStalled, 0.8, {}));
  EXPECT_FALSE(run.made_progress(kStalled, 0.95, {}));
  EXPECT_FALSE(run.made_progress(kStalled, 0.9 - 1e-9, {}));
}

TEST(RunState, RemembersAVerdictButNotAFailedSearch) {
  RunState run = RunState::starting_at(kStalled);
  EXPECT_EQ(run.conclude(kStalled, {.gain = 1}, {}, Status::LineSearchFailed),
            Outcome(Status::LineSearchFailed));
  EXPECT_EQ(run.outcome(1, {}), std::nullopt);
  run.conclude(kStalled, {.kind = Resolved}, {}, Status::PrecisionLimit);
  EXPECT_EQ(run.outcome(1, {}), kConverged);
  run.resume();
  EXPECT_EQ(run.outcome(1, {}), std::nullopt);
  EXPECT_EQ(run.outcome(0, {}), Outcome(Status::GradientTolerance));
}

TEST(RunState, DoubtsAGradientOfZeroUntilItIsKnownNotToBeAPlateau) {
  const PointStats point = HostPoint(1, {1}, {0}).stats();
  RunState run = RunState::starting_at(point);
  EXPECT_EQ(run.outcome(0, {}), std::nullopt);
  EXPECT_EQ(run.outcome(0, {.gradient = 0, .change = {}}), Outcome(Status::GradientTolerance));
  run.conclude(point, {.kind = Flat}, {}, Status::PrecisionLimit);
  EXPECT_EQ(run.outcome(0, {}), Outcome(Status::PrecisionLimit, Cause::Flat));
  run.conclude(point, {.kind = Stationary}, {}, Status::PrecisionLimit);
  EXPECT_EQ(run.outcome(0, {}), Outcome(Status::GradientTolerance));
}

TEST(RunState, AsksForOneExaminationEachTimeThatTheLossPassesAMark) {
  RunState run = RunState::starting_at(kStalled);
  Numbers examined;
  for (const double x : {2e-8, 2e-10, 2e-11, 2e-13, 2e-14}) {
    HostPoint point(x * x, {x}, {2 * x});
    run.record(point.stats(), point, point.filled(1),
               {.first_slope = -2, .last_slope = 0, .decrease = 1, .parameter_change = 1}, {});
    if (run.stall != Stall::None) {
      examined.push_back(x);
    }
  }
  EXPECT_EQ(examined, (Numbers{2e-10, 2e-13}));
}

TEST(RunState, EndsAtOnceOnlyUnderTheUsersTolerances) {
  const auto after_a_small_step = [](double gradient, const Tolerances& tolerances) {
    HostPoint point(1, {1}, {gradient});
    RunState run = RunState::starting_at(kStalled);
    run.record(point.stats(), point, point.filled(1),
               {.first_slope = -2e-10, .last_slope = 0, .decrease = 1e-10, .parameter_change = 1},
               tolerances);
    return run.outcome(gradient, tolerances);
  };
  EXPECT_EQ(after_a_small_step(1e-4, {}), std::nullopt);
  EXPECT_EQ(after_a_small_step(1e-4, {.gradient = {}, .change = 1e-9}), kConverged);
  EXPECT_EQ(after_a_small_step(1e-8, {}), Outcome(Status::GradientTolerance));
  EXPECT_EQ(after_a_small_step(1e-8, {.gradient = 1e-9, .change = {}}), std::nullopt);
}

}  // namespace
}  // namespace torchqn::test
