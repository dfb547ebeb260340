#include "stopping/newton_probe.h"

#include <gtest/gtest.h>

#include "host_point.h"

namespace torchqn::test {
namespace {

using enum detail::Findings::Kind;
using Gradient = std::function<Numbers(const Numbers&)>;

/// The `Vectors` of newton_probe.h.
struct Probed : HostPoint {
  Probed(double value, const Numbers& at, Gradient function)
      : HostPoint(value, at, function(at)), function(std::move(function)) {}

  void propose(const auto& base, const auto& move, double share) {
    Numbers trial(size);
    assign(Vector<double>{.first = trial.data(), .stride = 1}, base + (share * move));
    trial_gradient = keep(function(trial));
    trials.push_back(trial);
  }
  [[nodiscard]] bool is_trial_finite() const { return std::isfinite(largest(trial_gradient)); }
  [[nodiscard]] int64_t evaluations_left() const { return budget - std::ssize(trials); }
  static auto random_signs(int64_t round) {
    return [=](int64_t i) { return (round >> (i % 4)) % 2 == 0 ? 1.0 : -1.0; };
  }

  detail::Findings run() {
    detail::NewtonProbeState state;
    detail::NewtonProbe probe(stats(), *this, state);
    for (bool has_proposed = probe.begin(); has_proposed;) {
      has_proposed = probe.resume();
    }
    first_trial = probe.first_trial();
    return probe.findings();
  }

  /// The farthest that any probe has moved a parameter.
  [[nodiscard]] double reach(int64_t i) const {
    double farthest = 0;
    for (const Numbers& trial : trials) {
      farthest = std::max(farthest, std::abs(trial[i] - x(i)));
    }
    return farthest;
  }

  Gradient function;
  int64_t budget = 1000;
  std::vector<Numbers> trials;
  double first_trial = 0;
  double trial_value = 0;
  Vector<double> trial_gradient{};
  Vector<double> widths = filled(0);
  Vector<double> step = filled(0);
  Vector<double> change = filled(0);
  Vector<double> residual = filled(0);
  Vector<double> conjugate = filled(0);
  Vector<double> centre_gradient = filled(0);
};

/// Of u^2 + uv + v^2, where u and v are the distances from `centre` in these `units`.
Gradient coupled(const Numbers& centre, const Numbers& units = {1, 1}) {
  return [=](const Numbers& x) {
    const double u = (x[0] - centre[0]) / units[0];
    const double v = (x[1] - centre[1]) / units[1];
    return Numbers{((2 * u) + v) / units[0], (u + (2 * v)) / units[1]};
  };
}

Numbers sign_at_one(const Numbers& x) { return {x[0] == 1 ? 0.5 : std::copysign(1, x[0] - 1)}; }

TEST(NewtonProbe, FindsNewtonsStepWhateverTheUnits) {
  for (const double unit : {1.0, 1e-9, 1e9}) {
    for (const double start : {0.0, 3.0}) {
      Probed probed(1, {2, start * unit}, coupled({1, (start - 2) * unit}, {1, unit}));
      const detail::Findings findings = probed.run();
      EXPECT_EQ(findings.kind, Resolved) << unit << ' ' << start;
      EXPECT_NEAR(findings.decrease, 7, 1e-3);
      EXPECT_NEAR(probed.step(0), -1, 1e-3);
      EXPECT_NEAR(probed.step(1) / unit, -2, 1e-3);
    }
  }
}

TEST(NewtonProbe, WidensALoneProbeUntilItChangesTheLossVisibly) {
  Probed probed(2, {0}, [](const Numbers& x) { return Numbers{2 * ((x[0] / 100) + 1) / 100}; });
  probed.run();
  EXPECT_NEAR(probed.step(0), -100, 1e-3);
}

TEST(NewtonProbe, WorksInHalfPrecision) {
  Probed probed(0.1, {1, 1}, [](const Numbers& x) {
    return Numbers{x[0] + (0.95 * x[1]) - 1.9, (0.95 * x[0]) + x[1] - 2};
  });
  probed.epsilon = 0x1p-7;
  EXPECT_EQ(probed.run().kind, Resolved);
  EXPECT_LT(probed.reach(0), 0.11);
}

TEST(NewtonProbe, StopsScalingOnceTheWidthsAreNearlyRight) {
  Probed probed(1, {1, 1}, [](const Numbers& x) { return Numbers{x[0], x[1] / 4}; });
  probed.run();
  EXPECT_EQ(probed.widths(0), probed.widths(1));
  EXPECT_EQ(std::ssize(probed.trials), 1 + 3 + 2);
}

TEST(NewtonProbe, SeesTheGainOfAHugeParameterThatIsStillAtZero) {
  Probed probed(2, {1, 0}, [](const Numbers& x) {
    return Numbers{2 * (x[0] - 1), -2 * ((x[1] / 1e9) + 1) / 1e9};
  });
  const detail::Findings findings = probed.run();
  EXPECT_EQ(findings.kind, Unresolved);
  EXPECT_GT(findings.gain, 0.1);
}

TEST(NewtonProbe, ResolvesAMinimumWhoseParametersAreNearZero) {
  // Widths in proportion to the parameters would show nothing but the gradient's rounding.
  Probed probed(1, {1e-12}, [](const Numbers& x) { return Numbers{(1 + x[0]) - 1}; });
  EXPECT_EQ(probed.run().kind, Resolved);
}

TEST(NewtonProbe, DoesNotWidenTheProbeOfAParameterThatIsAtItsMinimum) {
  Probed probed(1, {1, 1},
                [](const Numbers& x) { return Numbers{x[0] - 1 + 1e-9, 1e-12 * (x[1] - 1)}; });
  probed.run();
  EXPECT_LT(probed.reach(1), 1e-6);
}

TEST(NewtonProbe, KeepsNoWidthThatItHasNotTried) {
  Probed probed(1, {1, 1}, [](const Numbers& x) { return Numbers{x[0] - 1, 1e-30}; });
  probed.budget = 3;
  probed.run();
  EXPECT_NEAR(probed.widths(1) / probed.reach(1), 1, 1e-6);
}

TEST(NewtonProbe, FindsAKinkBesideThePointAndRightOnIt) {
  for (const double start : {1 + 1e-9, 1.0}) {
    Probed probed(1, {start}, sign_at_one);
    EXPECT_EQ(probed.run().kind, Kink) << start - 1;
    EXPECT_LT(probed.step(0), 0);
  }
}

TEST(NewtonProbe, FindsASlightKinkToOneSide) {
  Probed probed(
      1, {1}, [](const Numbers& x) { return Numbers{x[0] - 0.5 + (x[0] > 1 + 3e-8 ? 3e-8 : 0)}; });
  EXPECT_EQ(probed.run().kind, Kink);
}

TEST(NewtonProbe, CountsAParameterNearZeroAsOfSizeOne) {
  Probed probed(1, {1e-12}, [](const Numbers& x) { return Numbers{x[0] > 1e-12 ? 1.0 : -1.0}; });
  EXPECT_GE(probed.run().gain, 1);
}

TEST(NewtonProbe, DoesNotShrinkAProbeToTheRoundingAtAKink) {
  // The kink is reached only once the second parameter has set the scale.
  Probed probed(1, {1 - 1e-9, 1},
                [](const Numbers& x) { return Numbers{x[0] > 1 + 1e-6 ? 1 : -1e-9, x[1] - 1}; });
  probed.run();
  EXPECT_GT(probed.widths(0), 1e-9);
}

TEST(NewtonProbe, LeavesNegativeAndUnmeasurableCurvatureUnresolved) {
  Probed saddle(1, {1, 1}, [](const Numbers& x) { return Numbers{x[0] - 1, 0.999 - x[1]}; });
  EXPECT_EQ(saddle.run().kind, Unresolved);
  EXPECT_NEAR(saddle.step(1), 1e-3, 1e-6);

  // A loss that is linear, and zero here.
  Probed slope(0, {1}, [](const Numbers&) { return Numbers{1}; });
  EXPECT_EQ(slope.run().kind, Unresolved);
  EXPECT_LT(slope.step(0) * slope.first_trial, 0);
}

TEST(NewtonProbe, RetreatsFromWhereTheLossIsNotFinite) {
  Probed probed(1, {1}, [](const Numbers& x) {
    return Numbers{std::abs(x[0] - 1) > 1e-9 ? std::nan("") : x[0] - 0.5};
  });
  EXPECT_EQ(probed.run().kind, Resolved);
  EXPECT_NEAR(probed.step(0), -0.5, 1e-3);
}

TEST(NewtonProbe, DoesNotGrowBackToWhereTheLossWasNotFinite) {
  Probed probed(1, {1, 1}, [](const Numbers& x) {
    return Numbers{x[0] - 1, std::abs(x[1] - 1) > 1e-5 ? std::nan("") : 1e-6 * (x[1] - 0.5)};
  });
  EXPECT_EQ(probed.run().kind, Resolved);
  EXPECT_LT(std::ssize(probed.trials), 10);
}

TEST(NewtonProbe, DoesNotTakeTheEdgeOfTheDomainForAKink) {
  Probed probed(1, {1}, [](const Numbers& x) { return Numbers{x[0] < 1 ? std::nan("") : x[0]}; });
  EXPECT_EQ(probed.run().kind, Unresolved);
}

TEST(NewtonProbe, SpendsNoRoundsOnAParameterWithLittleOrNoRoom) {
  for (const double span : {1e-13, 0.0}) {
    Probed probed(1, {1, 1}, [](const Numbers& x) { return Numbers{x[0] - 0.5, 0}; });
    probed.lower = probed.keep({0, 1 - span});
    probed.upper = probed.keep({2, 1 + span});
    // Its narrow probe must not count as a great curvature either.
    EXPECT_LT(probed.run().rounding, 1e-14);
    EXPECT_EQ(std::ssize(probed.trials), 1 + 3);
  }
}

TEST(NewtonProbe, StaysInTheBoxAndHoldsAParameterThatPressesOnIt) {
  // The first is pressed to its bound, and the second is on one and pulls away from it.
  for (const double span : {10.0, 1e-8}) {
    Probed probed(1, {2, 1}, coupled({0, 1}));
    probed.lower = probed.keep({2, 1 - span});
    probed.upper = probed.keep({2 + span, 1});
    EXPECT_EQ(probed.run().kind, Resolved);
    EXPECT_EQ(probed.step(0), 0);
    EXPECT_NEAR(probed.step(1), -1, 1e-3);
    for (const Numbers& trial : probed.trials) {
      for (const int64_t i : {0, 1}) {
        EXPECT_TRUE(trial[i] >= probed.lower(i) - 1e-15 && trial[i] <= probed.upper(i) + 1e-15);
      }
    }
  }
}

TEST(NewtonProbe, NeedsNoProductWhereBoundsHoldEveryParameter) {
  Probed probed(1, {1, 1}, coupled({0, 0}));
  probed.lower = probed.filled(1);
  probed.upper = probed.keep({1, 2});
  const detail::Findings findings = probed.run();
  EXPECT_EQ(findings.kind, Resolved);
  EXPECT_EQ(findings.decrease, 0);
}

TEST(NewtonProbe, StopsIteratingOnceTheResidualIsWorthNothing) {
  // A chain of 100 springs, which conjugate gradients cannot solve in 40 iterations.
  const auto resolves = [](double value, double force, double epsilon) {
    Probed probed(value, Numbers(100, 1), [=](const Numbers& x) {
      Numbers gradient(x.size());
      for (size_t i = 0; i < x.size(); ++i) {
        gradient[i] = (2 * x[i]) - (i == 0 ? 1 : x[i - 1]) - (i + 1 == x.size() ? 1 : x[i + 1]);
      }
      gradient[0] += force;
      return gradient;
    });
    probed.epsilon = epsilon;
    return probed.run().kind == Resolved;
  };
  EXPECT_FALSE(resolves(1, 1, kEpsilon));
  EXPECT_TRUE(resolves(1, 1e-4, kEpsilon)) << "beside the loss";
  EXPECT_TRUE(resolves(1e7, 1, 1e-7)) << "beside its rounding";
  EXPECT_TRUE(resolves(0, 1e-12, 1e-7)) << "beside the rounding of the parameters";
  EXPECT_TRUE(resolves(1, 1e4, kEpsilon)) << "beside the decrease";
}

TEST(NewtonProbe, KeepsWithinItsEvaluations) {
  for (int64_t budget = 0; budget < 12; ++budget) {
    Probed probed(1, {2, 0}, coupled({1, 5}));
    probed.budget = budget;
    probed.run();
    EXPECT_LE(std::ssize(probed.trials), budget);
  }
}

TEST(NewtonProbe, FirstTriesNoMoreThanHalfOfAParameter) {
  Probed probed(1, {1}, [](const Numbers& x) { return Numbers{x[0] + 99}; });
  probed.run();
  EXPECT_NEAR(probed.step(0) * probed.first_trial, -0.5, 1e-6);
}

TEST(NewtonProbe, AllowsForTheRoundingOfAFitsResiduals) {
  // 1e6 (x - 1)^2, one rounding of float32 from its minimum.
  constexpr double kSingle = std::numeric_limits<float>::epsilon();
  Probed probed(1e6 * kSingle * kSingle, {1 + kSingle},
                [](const Numbers& x) { return Numbers{2e6 * (x[0] - 1)}; });
  probed.epsilon = kSingle;
  const detail::Findings findings = probed.run();
  EXPECT_GT(findings.rounding, findings.decrease);
  EXPECT_TRUE(findings.is_zero_to_rounding);
  // Residuals that stay large multiply that rounding.
  probed.value = 1;
  EXPECT_GT(probed.run().rounding, 1e3 * kSingle);
}

TEST(NewtonProbe, CallsAFloat64LossZeroWithinAFewHundredRoundings) {
  Probed probed(1e-13, {1 + 1e-13}, sign_at_one);
  EXPECT_TRUE(probed.run().is_zero_to_rounding);
}

}  // namespace
}  // namespace torchqn::test
