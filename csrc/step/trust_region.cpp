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
  const double noticeable = std::sqrt(workspace.objective.layout().epsilon()) * origin.magnitude;
  double radius =
      config_.lr *
      (radius_ > 0 && !start.is_retry ? radius_ : std::max(config_.first_radius, noticeable));
  Trials trials(workspace, origin, config_.max_trials);
  std::optional<double> promise;
  while (trials.can_continue()) {
    radius = std::min(radius, start.reach);
    const Model::Proposal proposal = model.minimize_within(workspace, origin, radius);
    const double slope = proposal.summary.dot();
    const double length = proposal.summary.norm();
    const double predicted = -(slope + (proposal.curvature / 2));
    if (!proposal.summary.is_finite() || !(predicted > 0)) {
      break;
    }
    const bool is_at_boundary = length > kNearBoundary * radius;
    // A decrease that the radius has cut short says nothing of how near the minimum is.
    promise =
        promise.value_or(is_at_boundary ? std::numeric_limits<double>::infinity() : predicted);
    trials.aim(slope);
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
  return {.failure = trials.diagnosis(),
          .decrease = promise.value_or(std::numeric_limits<double>::infinity())};
}

}  // namespace torchqn::detail
