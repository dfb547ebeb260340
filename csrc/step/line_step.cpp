#include "step/line_step.h"

#include <ATen/record_function.h>

#include <algorithm>

#include "step/more_thuente.h"

namespace torchqn::detail {
namespace {

/// torch.optim.LBFGS's first fixed step, so that its iterates are ours.
double first_fixed_step(Workspace& workspace, const Point& origin) {
  return std::min(1.0, 1 / workspace.space.sum_of_magnitudes(origin.gradient, workspace.trial.x));
}

bool take_fixed_step(Trials& trials, const Search& search) {
  for (double step = std::min(search.first_step, search.longest_step); trials.can_continue();
       step *= kRetreat) {
    if (trials.evaluate(step).is_finite()) {
      return true;
    }
  }
  return false;
}

}  // namespace

double LineStep::first_step(Workspace& workspace, const Direction& direction,
                            const Start& start) const {
  const double lr = config_.rates.largest();
  if (config_.rule == LineSearch::Fixed) {
    const bool is_first = direction.length == Length::NotYetScaled;
    return lr * (is_first ? first_fixed_step(workspace, start.origin) : 1);
  }
  if (direction.length == Length::Guessed) {
    return lr * direction.first_step;
  }
  // Only a search that can lengthen its step may start with less than the model's step.
  const bool can_lengthen =
      config_.rule == LineSearch::Wolfe || config_.rule == LineSearch::StrongWolfe;
  // A search would accept a small share of the model's step every time, or spend trials on
  // lengthening it, and either way converge many times slower.
  const double unit = can_lengthen || config_.rule == LineSearch::Armijo ? std::max(lr, 1.0) : lr;
  const bool has_last_decrease = last_decrease_ > 0 && !start.is_retry;
  if (direction.length == Length::Newton || config_.rule == LineSearch::Hybrid ||
      (direction.length == Length::Overshooting && !(can_lengthen && has_last_decrease))) {
    return unit;
  }
  if (!has_last_decrease) {
    const Point& origin = start.origin;
    return lr * initial_step_length(workspace, origin, origin.gradient, origin.summary) /
           direction.summary.norm();
  }
  // The minimum of a parabola that falls as far as the last iteration did (Nocedal and Wright
  // 2006, eq. 3.60), and a little more, so that a step near 1 becomes 1.
  constexpr double kRepeat = 2.02;
  const double step = kRepeat * last_decrease_ / -direction.summary.dot();
  return direction.length == Length::Overshooting ? std::min(unit, step) : step;
}

/// The exact step, rho / delta^2, or the adaptive one, rho / ((delta + k rho / 2) delta), where
/// rho = -g'd and delta^2 = d'Gd.
double LineStep::curvature_step(Workspace& workspace, const Point& origin,
                                const Search& search) const {
  const Tensor& product = workspace.curvature_along_direction(origin);
  const double delta = std::sqrt(workspace.space.dots(product, workspace.direction).at(0, 0));
  const double rho = -search.slope;
  const double k = config_.rule == LineSearch::Exact ? 0 : config_.self_concordance;
  const double step = config_.rates.largest() * rho / ((delta + (k * rho / 2)) * delta);
  return std::isfinite(step) && step > 0 ? step : search.first_step;
}

bool LineStep::run_search(Workspace& workspace, Trials& trials, const Point& origin,
                          Search search) {
  switch (config_.rule) {
    case LineSearch::Fixed:
      return take_fixed_step(trials, search);
    case LineSearch::Wolfe:
    case LineSearch::StrongWolfe:
      trials.keep_best_in(best_gradient_, search.c1);
      return more_thuente(
                 trials, search,
                 {.c2 = config_.c2, .is_strong = config_.rule == LineSearch::StrongWolfe}) ||
             trials.return_to_best();
    case LineSearch::Hybrid:
      search.first_step = std::min(search.first_step, search.longest_step);
      for (int tried = 0; tried < 3 && trials.can_continue(); ++tried, search.first_step /= 4) {
        if (search.decreases_enough(trials.evaluate(search.first_step)) && trials.has_moved()) {
          return true;
        }
      }
      [[fallthrough]];
    case LineSearch::Exact:
    case LineSearch::Adaptive:
      search.first_step = curvature_step(workspace, origin, search);
      [[fallthrough]];
    case LineSearch::Armijo:
      return backtrack(trials, search);
  }
  return false;
}

Attempt LineStep::attempt(Workspace& workspace, Model& model, const Start& start) {
  const Point& origin = start.origin;
  Direction direction = model.direction(workspace, origin);
  workspace.has_direction_product = false;
  if (config_.rates.differ()) {
    const VectorSpace& space = workspace.space;
    const Tensor shared = config_.rates.share(workspace.objective.layout(), workspace.direction);
    direction.summary =
        space.summary(space.combine(workspace.direction, origin.gradient, shared, {0.0, 1.0}));
    direction.follows_model = false;
  }
  const double slope = direction.summary.dot();
  const bool may_climb = !is_monotone() && direction.has_momentum;
  if (!direction.summary.is_finite() || !(slope < 0 || may_climb)) {
    return {.failure = direction.summary.is_finite() ? Status::PrecisionLimit : Status::NonFinite};
  }

  RECORD_USER_SCOPE("torchqn::line_search");
  const Search search = {
      .slope = slope,
      .first_step = first_step(workspace, direction, start),
      .longest_step =
          std::min(direction.longest_step, start.max_distance / direction.summary.norm()),
      .c1 = config_.c1,
      .most_growth =
          direction.length == Length::NotYetScaled ? kGrowthAfterInitialTrial : kUsualGrowth};
  Trials trials(workspace, origin, config_.max_trials);
  trials.start_line(slope);
  if (start.needs_direction_product) {
    workspace.curvature_along_direction(origin);
  }
  if (!run_search(workspace, trials, origin, search) || !trials.has_moved()) {
    return {.failure = trials.diagnosis(), .slope = slope};
  }
  last_decrease_ = std::max(0.0, -trials.last().value);
  return {.failure = std::nullopt,
          .step = trials.last().step,
          .slope = slope,
          .decrease = -trials.last().value,
          .follows_model = direction.follows_model};
}

void LineStep::transfer(StateArchive& archive) {
  archive.magnitude("last_decrease", last_decrease_);
}

}  // namespace torchqn::detail
