#include <gtest/gtest.h>

#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <functional>
#include <numbers>
#include <sstream>

#include "step/more_thuente.h"

namespace torchqn::detail {
namespace {

/// A value and a slope.
using Curve = std::function<std::pair<double, double>(double)>;

class RecordedLine final : public LineFunction {
 public:
  explicit RecordedLine(Curve curve, size_t most = 100) : curve_(std::move(curve)), most_(most) {}

  Sample evaluate(double step) override {
    const auto [value, slope] = curve_(step);
    return samples.emplace_back(
        Sample{.step = step, .value = value - curve_(0).first, .slope = slope});
  }
  [[nodiscard]] bool can_continue() const override { return samples.size() < most_; }

  [[nodiscard]] Search from(double first_step, double c1 = 1e-4, double longest = 1e10) const {
    return {.slope = curve_(0).second, .first_step = first_step, .longest_step = longest, .c1 = c1};
  }

  std::vector<Sample> samples;

 private:
  Curve curve_;
  size_t most_;
};

Curve yanai_ozawa_kaneko(double b1, double b2) {
  return [=](double a) {
    const double g1 = std::hypot(1, b1) - b1;
    const double g2 = std::hypot(1, b2) - b2;
    return std::pair{(g1 * std::hypot(1 - a, b2)) + (g2 * std::hypot(a, b1)),
                     (g1 * (a - 1) / std::hypot(1 - a, b2)) + (g2 * a / std::hypot(a, b1))};
  };
}

/// The functions of Tables 1 to 6 of Moré and Thuente (1994).
std::vector<Curve> published_curves() {
  const Curve first = [](double a) {
    return std::pair{-a / ((a * a) + 2), ((a * a) - 2) / std::pow((a * a) + 2, 2)};
  };
  const Curve second = [](double a) {
    const double t = a + 0.004;
    return std::pair{std::pow(t, 5) - (2 * std::pow(t, 4)), std::pow(t, 3) * ((5 * t) - 8)};
  };
  const Curve third = [](double a) {
    constexpr double kB = 0.01;
    constexpr double kWave = 39 * std::numbers::pi / 2;
    const double t = a - 1;
    const bool is_near = std::abs(t) < kB;
    return std::pair{(is_near ? (t * t / (2 * kB)) + (kB / 2) : std::abs(t)) +
                         ((1 - kB) / kWave * std::sin(kWave * a)),
                     (is_near ? t / kB : std::copysign(1, t)) + ((1 - kB) * std::cos(kWave * a))};
  };
  return {first,
          second,
          third,
          yanai_ozawa_kaneko(0.001, 0.001),
          yanai_ozawa_kaneko(0.01, 0.001),
          yanai_ozawa_kaneko(0.001, 0.01)};
}

TEST(MoreThuente, MatchesThePublishedTables) {
  const char* data = std::getenv("TORCHQN_DATA");
  std::ifstream table(std::filesystem::path(data == nullptr ? "" : data) / "tables" /
                      "more_thuente_1994.csv");
  if (!table) {
    GTEST_SKIP() << "TORCHQN_DATA has no tables/more_thuente_1994.csv";
  }
  std::string row;
  std::getline(table, row);
  int rows = 0;
  for (; std::getline(table, row); ++rows) {
    std::vector<std::string> cells;
    std::istringstream stream(row);
    while (std::getline(stream, cells.emplace_back(), ',')) {
    }
    RecordedLine line(published_curves().at(std::stoi(cells[0]) - 1));
    EXPECT_TRUE(more_thuente(line, line.from(std::stod(cells[5]), std::stod(cells[3])),
                             {.c2 = std::stod(cells[4]), .is_strong = true}))
        << row;
    EXPECT_EQ(line.samples.size(), std::stoi(cells[6])) << row;
    // The table gives five digits.
    EXPECT_NEAR(line.samples.back().step / std::stod(cells[7]), 1, 5e-5) << row;
  }
  EXPECT_EQ(rows, 24);
}

TEST(MoreThuente, MeetsItsConditionsFromAnyFirstStep) {
  for (const Curve& curve : published_curves()) {
    for (int exponent = -6; exponent <= 6; ++exponent) {
      for (const bool is_strong : {false, true}) {
        RecordedLine line(curve);
        const Search search = line.from(std::pow(10, exponent));
        ASSERT_TRUE(more_thuente(line, search, {.c2 = 0.1, .is_strong = is_strong}));
        const Sample& last = line.samples.back();
        EXPECT_LE(last.value, search.c1 * last.step * search.slope);
        EXPECT_LE(is_strong ? std::abs(last.slope) : -last.slope, -0.1 * search.slope);
      }
    }
  }
}

TEST(MoreThuente, StopsWhenBothEndsOfTheBracketMeet) {
  RecordedLine line([](double a) { return std::pair{std::abs(a - 0.3), a < 0.3 ? -1.0 : 1.0}; },
                    1000);
  EXPECT_FALSE(more_thuente(line, line.from(1), {.c2 = 0.9, .is_strong = true}));
  EXPECT_LT(line.samples.size(), 200);
  for (const Sample& sample : line.samples) {
    EXPECT_TRUE(sample.step > 0 && sample.step <= 1) << sample.step;
  }
  EXPECT_NEAR(line.samples.back().step, 0.3, 1e-14);
}

TEST(MoreThuente, AcceptsTheLongestStepIfStillFalling) {
  RecordedLine line([](double a) { return std::pair{-a, -1.0}; });
  EXPECT_TRUE(more_thuente(line, line.from(1, 1e-4, 30), {.c2 = 0.9, .is_strong = true}));
  EXPECT_EQ(line.samples.back().step, 30);
}

TEST(LineSearches, RetreatFromNonFiniteAndEnormousValues) {
  const Curve barrier = [](double a) {
    return std::pair{-std::log(1 - a) - (2 * a), (1 / (1 - a)) - 2};
  };
  const Curve wall = [](double a) { return std::pair{std::exp(a) - (2 * a), std::exp(a) - 2}; };
  for (const Curve& curve : {barrier, wall}) {
    for (const double first_step : {700.0, 1e6}) {
      RecordedLine wolfe(curve, 25);
      EXPECT_TRUE(more_thuente(wolfe, wolfe.from(first_step), {.c2 = 0.9, .is_strong = true}));
      RecordedLine armijo(curve, 25);
      EXPECT_TRUE(backtrack(armijo, armijo.from(first_step)));
      EXPECT_LT(std::max(wolfe.samples.back().value, armijo.samples.back().value), 0);
    }
  }
}

}  // namespace
}  // namespace torchqn::detail
