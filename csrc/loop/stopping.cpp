#include "loop/stopping.h"

#include <algorithm>
#include <bit>
#include <cstdlib>

namespace torchqn::detail {
namespace {

// torch.optim.LBFGS's defaults.
constexpr double kGradientTolerance = 1e-7;
constexpr double kChangeTolerance = 1e-9;

// On a badly scaled problem a method creeps for several iterations while it learns the scale, so
// the default test wants many small changes in a row. If an examination cannot tell why they are
// small, it waits twice as long for the next.
constexpr int64_t kSmallChangesToExamine = 20;

// The small changes of such a stretch add up, and an examination should not undo the test.
constexpr double kNegligibleDecrease = 100 * kChangeTolerance;

// A millionth of a loss whose scale is 1e-12.
constexpr double kVanishingLoss = 1e-18;

// The approximate Wolfe test can follow the gradient's rounding errors for ever. A run is at the
// limit of precision once it has gone this many iterations without a visibly lower loss or a
// lower gradient; one that moves the parameters by only a few roundings counts as several.
constexpr int64_t kMostIdleness = 60;
constexpr int64_t kIdlenessOfTinyStep = 6;
constexpr double kRoundingsOfTinyStep = 4;

}  // namespace

void Stopping::follow(const Point& point) {
  value_ = point.value;
  gradient_squares_ = point.summary.squares();
}

void Stopping::resume_at(const Point& point) {
  follow(point);
  enter(Stage::Running);
  idleness_ = small_changes_ = 0;
}

void Stopping::begin(const Point& point) {
  const bool continues = point.value == value_ && point.summary.squares() == gradient_squares_;
  if (!continues) {
    scale_ = std::max(std::abs(point.value), point.optimality);
    lowest_value_ = point.value;
    lowest_optimality_ = point.optimality;
  }
  if (!continues || (stage() != Stage::Running && stage_digest_ != config_.digest)) {
    resume_at(point);
  }
}

void Stopping::enter(Stage stage) {
  stage_ = static_cast<int64_t>(stage);
  stage_digest_ = stage == Stage::Running ? 0 : config_.digest;
}

bool Stopping::has_small_gradient(const Point& point) const {
  return !config_.tolerance_grad && point.optimality <= kGradientTolerance * std::min(1.0, scale_);
}

bool Stopping::is_vanishing(double value) const {
  return std::abs(value) <= kVanishingLoss * std::min(1.0, scale_);
}

double Stopping::negligible_decrease(const Point& point) const {
  return config_.tolerance_change.value_or(kNegligibleDecrease *
                                           std::min(1.0, std::abs(point.value)));
}

bool Stopping::is_small(const Point& point, Progress progress) const {
  if (const auto tolerance = config_.tolerance_change) {
    return progress.loss_change < *tolerance || progress.parameter_change <= *tolerance;
  }
  // A small step is no sign: the parameters that it moves may be small too.
  return progress.possible_change < kChangeTolerance * std::min(1.0, std::abs(point.value));
}

void Stopping::record(const Objective& objective, const Point& point, Progress progress) {
  follow(point);
  small_changes_ = is_small(point, progress) ? small_changes_ + 1 : 0;
  const auto stretches = std::div(small_changes_, kSmallChangesToExamine);
  if (progress.is_stationary) {
    enter(Stage::Stationary);
  } else if (config_.tolerance_change && small_changes_ > 0) {
    enter(Stage::Converged);
  } else if (stretches.rem == 0 && std::has_single_bit(static_cast<uint64_t>(stretches.quot))) {
    enter(Stage::Slow);
  }

  const bool is_lower = point.value < lowest_value_ - objective.noise(point);
  if (is_lower || point.optimality < lowest_optimality_ || !progress.is_monotone) {
    lowest_value_ = is_lower ? point.value : lowest_value_;
    lowest_optimality_ = point.optimality;
    idleness_ = 0;
    return;
  }
  const double tiny = kRoundingsOfTinyStep * objective.layout().epsilon() * point.magnitude;
  idleness_ += progress.parameter_change <= tiny ? kIdlenessOfTinyStep : 1;
  if (idleness_ >= kMostIdleness && (stage() == Stage::Running || stage() == Stage::Slow)) {
    enter(Stage::Stuck);
  }
}

std::optional<Outcome> Stopping::verdict(const Point& point) const {
  if (point.optimality <= config_.tolerance_grad.value_or(0)) {
    return Status::GradientTolerance;
  }
  switch (stage()) {
    case Stage::Stationary:
      return Status::GradientTolerance;
    case Stage::Converged:
      return Status::ChangeTolerance;
    case Stage::AtPrecision:
      return Status::PrecisionLimit;
    case Stage::AtKink:
      return Outcome(Status::PrecisionLimit, Cause::Kink);
    case Stage::IllConditioned:
      return Outcome(Status::PrecisionLimit, Cause::Scaling);
    default:
      return std::nullopt;
  }
}

void Stopping::transfer(StateArchive& archive) {
  archive.real("last_value", value_, -StateArchive::kLargest);
  archive.magnitude("last_gradient_squares", gradient_squares_);
  archive.magnitude("loss_magnitude", scale_);
  archive.real("lowest_value", lowest_value_, -StateArchive::kLargest);
  archive.magnitude("lowest_grad_norm", lowest_optimality_);
  archive.count("idleness", idleness_);
  archive.count("small_changes", small_changes_);
  archive.integer("ending", stage_, static_cast<int64_t>(Stage::Stuck));
  archive.count("ending_digest", stage_digest_);
}

}  // namespace torchqn::detail
