#include "loop/stopping.h"

#include <algorithm>

namespace torchqn::detail {
namespace {

// torch.optim.LBFGS's defaults.
constexpr double kGradientTolerance = 1e-7;
constexpr double kChangeTolerance = 1e-9;

// On a badly scaled problem a method creeps for several iterations while it learns the scale, so
// the default test wants many small changes in a row.
constexpr int64_t kSmallChangesToConverge = 20;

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
  ending_ = kNone;
  idleness_ = small_changes_ = 0;
}

bool Stopping::has_stalled() const {
  return ending_ == kAtPrecision || (ending_ == kConverged && !config_.tolerance_change);
}

void Stopping::begin(const Point& point) {
  const bool continues = point.value == value_ && point.summary.squares() == gradient_squares_;
  if (!continues) {
    scale_ = std::max(std::abs(point.value), point.optimality);
    lowest_value_ = point.value;
    lowest_optimality_ = point.optimality;
  }
  if (!continues || (ending_ != kNone && ending_digest_ != config_.digest)) {
    resume_at(point);
  }
}

void Stopping::end(Ending ending) {
  ending_ = ending;
  ending_digest_ = config_.digest;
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
  if (small_changes_ >= (config_.tolerance_change ? 1 : kSmallChangesToConverge)) {
    end(kConverged);
    return;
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
  if (idleness_ >= kMostIdleness) {
    give_up(Status::PrecisionLimit, progress.possible_change);
  }
}

// The other failures may be the closure's and pass, so the next step() tries again.
Status Stopping::give_up(Status failure, double promised_decrease) {
  if (failure != Status::PrecisionLimit) {
    return failure;
  }
  const bool has_converged =
      promised_decrease < config_.tolerance_change.value_or(kChangeTolerance * scale_);
  end(has_converged ? kConverged : kAtPrecision);
  return has_converged ? Status::ChangeTolerance : failure;
}

std::optional<Status> Stopping::verdict(const Point& point) const {
  if (point.optimality <=
      config_.tolerance_grad.value_or(kGradientTolerance * std::min(1.0, scale_))) {
    return Status::GradientTolerance;
  }
  if (ending_ == kNone) {
    return std::nullopt;
  }
  return ending_ == kConverged ? Status::ChangeTolerance : Status::PrecisionLimit;
}

void Stopping::transfer(StateArchive& archive) {
  archive.real("last_value", value_, -StateArchive::kLargest);
  archive.magnitude("last_gradient_squares", gradient_squares_);
  archive.magnitude("loss_magnitude", scale_);
  archive.real("lowest_value", lowest_value_, -StateArchive::kLargest);
  archive.magnitude("lowest_grad_norm", lowest_optimality_);
  archive.count("idleness", idleness_);
  archive.count("small_changes", small_changes_);
  archive.integer("ending", ending_, kAtPrecision);
  archive.count("ending_digest", ending_digest_);
}

}  // namespace torchqn::detail
