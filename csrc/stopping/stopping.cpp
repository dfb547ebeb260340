#include "stopping/stopping.h"

#include <array>

#include "step/line_step.h"
#include "step/more_thuente.h"
#include "stopping/examination.h"
#include "stopping/tensor_point.h"

namespace torchqn::detail {
namespace {

using Stage = std::pair<Stall, std::optional<Outcome>>;

/// A run's stage is saved as its place in this list.
constexpr auto kSavedStages = std::to_array<Stage>({
    {Stall::None, std::nullopt},
    {Stall::None, Status::ChangeTolerance},
    {Stall::None, Status::PrecisionLimit},
    {Stall::None, Status::GradientTolerance},
    {Stall::None, Outcome(Status::PrecisionLimit, Cause::Kink)},
    {Stall::None, Outcome(Status::PrecisionLimit, Cause::Scaling)},
    {Stall::Slow, std::nullopt},
    {Stall::Stuck, std::nullopt},
});

Attempt search_along(Examination& examination, Workspace& workspace,
                     const Stopping::Search& search) {
  LineStep wolfe(workspace.space);
  wolfe.configure({.rule = LineSearch::StrongWolfe,
                   .rates = Rates({1.0}),
                   .c1 = kUsualC1,
                   .c2 = kUsualC2,
                   .self_concordance = 0,
                   .max_trials = kUsualTrials});
  return wolfe.attempt(workspace, examination,
                       {.origin = workspace.current,
                        .max_distance = search.max_step,
                        .needs_direction_product = search.needs_direction_product});
}

}  // namespace

void Stopping::remember(const Point& point) {
  value_ = point.value;
  gradient_squares_ = point.summary.squares();
}

std::optional<Outcome> Stopping::begin_step(const Workspace& workspace) {
  const Point& point = workspace.current;
  const bool has_new_options =
      std::exchange(options_digest_, config_.options_digest) != config_.options_digest;
  if (point.value != value_ || point.summary.squares() != gradient_squares_) {
    run_ = RunState::starting_at(stats_of(workspace.objective, point));
    remember(point);
  } else if (has_new_options && (run_.ending || run_.stall != Stall::None)) {
    run_.resume();
  }
  return run_.outcome(point.optimality, config_.tolerances);
}

void Stopping::record(const Workspace& workspace, const Point& origin, const Attempt& attempt,
                      bool is_monotone) {
  const Point& next = workspace.trial;
  const bool has_looked_ahead = &origin != &workspace.current;
  run_.record(stats_of(workspace.objective, next), TensorPoint(workspace.objective, next),
              origin.gradient,
              {.first_slope = attempt.step * attempt.slope,
               .last_slope = attempt.step * next.summary.dot(),
               .decrease = attempt.decrease,
               .parameter_change = next.change + (has_looked_ahead ? origin.change : 0),
               .look_ahead_change = workspace.current.value - origin.value,
               .is_monotone = is_monotone},
              config_.tolerances);
  remember(next);
  reevaluations_ = 0;
}

std::optional<Outcome> Stopping::after_iteration(Workspace& workspace) {
  if (run_.stall != Stall::None) {
    reevaluate_if_noisy(workspace);
  }
  return run_.outcome(workspace.current.optimality, config_.tolerances);
}

Outcome Stopping::end_step(const Report& report, Outcome outcome) {
  const bool lacks_evaluations = outcome.status == Status::MaxEval && report.iterations == 0;
  // One such step may be chance. Two in a row will be followed by more.
  if (std::exchange(lacked_evaluations_, lacks_evaluations) && lacks_evaluations) {
    outcome.cause = Cause::SmallBudget;
  }
  if (lacks_evaluations && report.evaluations >= threshold::kLongSearch && !run_.ending &&
      run_.stall == Stall::None) {
    run_.stall = Stall::Slow;
  }
  return outcome;
}

std::optional<Stopping::Decision> Stopping::examine_if_stalled(Workspace& workspace,
                                                               const Search& search) {
  return run_.stall == Stall::None ? std::nullopt
                                   : examine(workspace, search, Status::PrecisionLimit);
}

Stopping::Decision Stopping::examine_failure(Workspace& workspace, const Search& search,
                                             Status failure) {
  const bool is_explained = failure == Status::MaxEval || failure == Status::NonFinite;
  return is_explained ? failure : examine(workspace, search, failure).value_or(failure);
}

std::optional<Stopping::Decision> Stopping::examine(Workspace& workspace, const Search& search,
                                                    Status failure) {
  // If the evaluations run out, the next step() starts here. That one must make do with what it
  // has, and leave some for the search.
  const bool can_wait = failure == Status::PrecisionLimit && workspace.report.evaluations > 1;
  if (can_wait && run_.stall == Stall::None) {
    run_.stall = Stall::Stuck;
  }
  const int64_t left = workspace.objective.evaluations_left();
  Examination examination(workspace,
                          can_wait ? std::numeric_limits<int64_t>::max() : left - (left / 4));

  const PointStats point = stats_of(workspace.objective, workspace.current);
  const Tolerances& tolerances = config_.tolerances;
  if (search.is_allowed && is_worth_a_search(point, examination.findings(), tolerances)) {
    const Attempt attempt = search_along(examination, workspace, search);
    if (attempt.failure == Status::MaxEval && can_wait) {
      return Status::MaxEval;
    }
    if (!attempt.failure && run_.made_progress(point, workspace.trial.value, tolerances)) {
      run_.resume();
      return attempt;
    }
  }
  const auto outcome = run_.conclude(point, examination.findings(), tolerances, failure);
  if (outcome && needs_coarse_probe(point, outcome->status, tolerances) &&
      is_minimum_within_noise(point, probe_coarsely(workspace), tolerances)) {
    run_.ending = Status::ChangeTolerance;
    return run_.ending;
  }
  return outcome;
}

bool Stopping::reevaluate_if_noisy(Workspace& workspace) {
  using namespace threshold;
  Objective& objective = workspace.objective;
  if (reevaluations_ >= kReevaluations || objective.evaluations_left() <= 0) {
    return false;
  }
  const VectorSpace& space = workspace.space;
  Point& current = workspace.current;
  Point& again = workspace.trial;
  objective.evaluate_again(again, current);
  const Summary difference = space.summary(
      space.combine(workspace.direction, again.gradient, current.gradient, {1.0, -1.0}));
  const auto is_noise = [&](double change, double size) {
    const double rounding = kRoundingsOfRepeat * objective.layout().epsilon() * run_.scale;
    return std::abs(change) > std::max(kNoiseShare * std::abs(size), rounding);
  };
  if (!again.is_finite() || !(is_noise(difference.norm(), current.summary.norm()) ||
                              is_noise(again.value - current.value, current.value))) {
    return false;
  }
  std::swap(current, again);
  objective.accept();
  remember(current);
  run_.resume();
  ++reevaluations_;
  return true;
}

void Stopping::transfer(StateArchive& archive) {
  archive.real("last_value", value_, -StateArchive::kLargest);
  archive.magnitude("last_gradient_squares", gradient_squares_);
  archive.magnitude("loss_magnitude", run_.scale);
  archive.real("lowest_value", run_.detector.lowest_value, -StateArchive::kLargest);
  archive.magnitude("lowest_grad_norm", run_.detector.lowest_optimality);
  archive.count("idleness", run_.detector.no_progress_score);
  archive.count("small_changes", run_.detector.small_changes);
  archive.count("draws_in_a_row", reevaluations_);
  int64_t stage =
      std::ranges::find(kSavedStages, Stage(run_.stall, run_.ending)) - kSavedStages.begin();
  archive.integer("ending", stage, std::ssize(kSavedStages) - 1);
  std::tie(run_.stall, run_.ending) = kSavedStages.at(stage);
  // The options matter only to a run that has stalled or ended.
  int64_t digest = stage == 0 ? 0 : options_digest_;
  archive.count("ending_digest", digest);
  options_digest_ = archive.is_loading() ? digest : options_digest_;
}

}  // namespace torchqn::detail
