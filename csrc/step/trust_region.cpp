#include "step/trust_region.h"

#include <ATen/record_function.h>

#include <algorithm>

#include "step/trials.h"

namespace torchqn::detail {
namespace {

// Nocedal and Wright (2006), Algorithm 6.2.
constexpr double kGoodRatio = 0.75;
constexpr double kPoorRatio = 0.1;
constexpr double kNearBoundary = 0.8;

}  // namespace

Attempt TrustRegion::attempt(Workspace& workspace, Model& model, const Start& start) {
  RECORD_USER_SCOPE("torchqn::trust_region");
  const Point& origin = start.origin;
  const double noticeable = std::sqrt(origin.precision.epsilon()) * origin.magnitude;
  const bool is_first = radius_ == 0 || start.is_retry;
  double radius = config_.lr * (is_first ? std::max(config_.first_radius, noticeable) : radius_);
  // Nothing has confirmed the first radius yet, so the first trial is as short as a line search's.
  const double initial_length =
      is_first
          ? config_.lr * initial_step_length(workspace, origin, origin.gradient, origin.summary)
          : radius;
  Trials trials(workspace, origin, config_.max_trials);
  while (trials.can_continue()) {
    radius = std::min(radius, start.max_distance);
    const Model::Proposal proposal =
        model.minimize_within(workspace, origin, std::min(radius, initial_length));
    const double slope = proposal.summary.dot();
    const double length = proposal.summary.norm();
    const double predicted = -(slope + (proposal.curvature / 2));
    if (!proposal.summary.is_finite() || !(predicted > 0)) {
      break;
    }
    const bool is_at_boundary = length > kNearBoundary * radius;
    trials.start_line(slope);
    const Sample sample = trials.evaluate(1);
    const double ratio = -sample.value / predicted;
    if (trials.has_moved() && ratio > config_.eta) {
      if (ratio < kPoorRatio) {
        radius = length / 2;
      } else if (ratio > kGoodRatio && is_at_boundary) {
        radius *= 2;
      }
      radius_ = std::min(radius / config_.lr, StateArchive::kLargest);
      return {.failure = std::nullopt, .step = 1, .slope = slope, .decrease = -sample.value};
    }
    if (sample.is_finite() && !trials.has_moved()) {
      break;
    }
    // A trial far beyond the model's validity would teach it about a region that it will not visit.
    constexpr double kWorstInformativeRatio = -10;
    if (start.on_rejection && ratio > kWorstInformativeRatio) {
      start.on_rejection();
    }
    radius = length * backtracking_factor(sample, slope);
  }
  return {.failure = trials.diagnosis()};
}

}  // namespace torchqn::detail
