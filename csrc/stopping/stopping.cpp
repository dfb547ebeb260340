#include "stopping/stopping.h"

#include <array>

#include "step/line_step.h"
#include "step/more_thuente.h"
#include "stopping/examination.h"
#include "stopping/fit_test.h"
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
    {Stall::None, Outcome(Status::PrecisionLimit, Cause::Flat)},
    {Stall::None, Outcome(Status::ChangeTolerance, Cause::Tuned)},
});

/// Sums in another order, as on a GPU, change a loss by less than this.
double noise_to_notice(const Point& point) {
  return std::max(threshold::kLeastNoise, 100 * point.precision.epsilon()) * std::abs(point.value);
}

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

std::optional<Outcome> Stopping::begin_step(Workspace& workspace) {
  const Point& point = workspace.current;
  has_seen_noise_ = false;
  const bool has_new_options =
      std::exchange(options_digest_, config_.options_digest) != config_.options_digest;
  if (point.value != value_ || point.summary.squares() != gradient_squares_) {
    run_ = RunState::starting_at(stats_of(workspace.objective, point));
    remember(point);
  } else if (has_new_options && (run_.ending || run_.stall != Stall::None)) {
    run_.resume();
    run_.stall =
        RunState::may_be_flat(stats_of(workspace.objective, point)) ? Stall::Slow : Stall::None;
  }
  examine_zero_gradient(workspace);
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
               .is_monotone = is_monotone,
               .is_truncated = attempt.is_truncated},
              config_.tolerances);
  // A large network's loss looks like zero long before it has stopped falling.
  if (attempt.is_in_subspace && run_.ending == Outcome(Status::GradientTolerance) &&
      attempt.decrease > threshold::kOngoingFall * std::abs(next.value)) {
    run_.ending = std::nullopt;
  }
  remember(next);
  reevaluations_ = 0;
  is_at_rounding_ = attempt.began_at_rounding;
  has_gained_too_much_ =
      is_monotone &&
      origin.value - next.value > (threshold::kLuckyGain * std::abs(attempt.step * attempt.slope)) +
                                      noise_to_notice(origin);
  has_gained_little_ = std::min(attempt.decrease, std::abs(origin.value - next.value)) <=
                       threshold::kChange * std::abs(next.value);
}

std::optional<Outcome> Stopping::after_iteration(Workspace& workspace, Model& model) {
  examine_zero_gradient(workspace);
  review_fit(workspace, model);
  if (run_.stall != Stall::None || (has_gained_too_much_ && !has_seen_noise_)) {
    reevaluate_if_noisy(workspace);
  }
  return run_.outcome(workspace.current.optimality, config_.tolerances);
}

void Stopping::examine_zero_gradient(Workspace& workspace) {
  const PointStats point = stats_of(workspace.objective, workspace.current);
  if (run_.stall == Stall::None || !point.has_zero_gradient) {
    return;
  }
  if (config_.tolerances.gradient) {
    run_.stall = Stall::None;
    return;
  }
  const Examination examination(workspace, point, /*may_vanish=*/false,
                                std::numeric_limits<int64_t>::max());
  workspace.objective.restore(workspace.current);
  run_.conclude(point, examination.findings(), config_.tolerances, Status::PrecisionLimit);
}

void Stopping::review_fit(Workspace& workspace, Model& model) {
  const bool has_passed = run_.ending == Outcome(Status::GradientTolerance);
  // Where a further iteration takes many evaluations, the test is worth making after each.
  const GradientSource* source = workspace.objective.config().gradient_source;
  const bool is_costly = source != nullptr && source->takes_differences();
  if (config_.tolerances.gradient || config_.tolerances.change ||
      workspace.current.optimality == 0 ||
      !(has_passed || has_gained_little_ || is_at_rounding_ || is_costly)) {
    return;
  }
  const auto fit = model.assess_fit(workspace, workspace.current.precision.epsilon());
  if (!fit) {
    return;
  }
  const bool is_mixed = workspace.current.precision.epsilon() >
                        epsilon_of(workspace.objective.layout().dtypes().front());
  if (has_passed) {
    if (overrules_gradient_test(*fit)) {
      run_.ending = std::nullopt;
    }
  } else if (is_settled(*fit) || (is_at_rounding_ && is_within_rounding(*fit))) {
    run_.resume();
    run_.ending = Status::ChangeTolerance;
  } else if (is_within_rounding(*fit) ? is_mixed : run_.detector.small_changes == 1) {
    // The rounding of a narrow parameter holds the others back, or else the damping does. There is
    // no need to wait for more such iterations.
    run_.stall = Stall::Slow;
  }
}

Outcome Stopping::end_step(const Report& report, Outcome outcome, bool has_search) {
  const bool lacks_evaluations = outcome.status == Status::MaxEval && report.iterations == 0;
  // One such step may be chance. Two in a row will be followed by more.
  if (std::exchange(lacked_evaluations_, lacks_evaluations) && lacks_evaluations) {
    outcome.cause = Cause::SmallBudget;
  }
  if (lacks_evaluations && report.evaluations >= threshold::kLongSearch && !run_.ending &&
      run_.stall == Stall::None) {
    run_.stall = Stall::Slow;
  }
  const bool is_explained =
      outcome.status == Status::Stopped || outcome.status == Status::NonFinite;
  if (outcome.status == Status::NonFinite && !has_search &&
      report.total_iterations + report.iterations > 0) {
    outcome.cause = Cause::Divergence;
  }
  return has_seen_noise_ && has_search && !is_explained
             ? Outcome(Status::LineSearchFailed, Cause::Noise)
             : outcome;
}

std::optional<Stopping::Decision> Stopping::examine_if_stalled(Workspace& workspace, Model& model,
                                                               const Search& search) {
  return run_.stall == Stall::None ? std::nullopt
                                   : examine(workspace, model, search, Status::PrecisionLimit);
}

Stopping::Decision Stopping::examine_failure(Workspace& workspace, Model& model,
                                             const Search& search, Status failure) {
  const bool is_explained = failure == Status::MaxEval || failure == Status::NonFinite;
  return is_explained ? failure : examine(workspace, model, search, failure).value_or(failure);
}

std::optional<Stopping::Decision> Stopping::examine(Workspace& workspace, Model& model,
                                                    const Search& search, Status failure) {
  // If the evaluations run out, the next step() starts here. That one must make do with what it
  // has, and leave some for the search.
  const bool can_wait = failure == Status::PrecisionLimit && workspace.report.evaluations > 1;
  if (can_wait && run_.stall == Stall::None) {
    run_.stall = Stall::Stuck;
  }
  const Inquiry inquiry = {.workspace = workspace,
                           .model = model,
                           .search = search,
                           .failure = failure,
                           .can_wait = can_wait};
  const RunState stalled = run_;
  std::optional<Decision> decision;
  // The finer parameters must be at their minimum first, with the coarser ones held.
  for (const at::ScalarType dtype : workspace.objective.layout().dtypes()) {
    const PointStats point = stats_of(workspace.objective, workspace.current, epsilon_of(dtype));
    run_ = stalled;
    decision = examine_as_fit(inquiry, point);
    decision = decision ? decision : examine_by_probe(inquiry, point);
    const auto* outcome = decision ? std::get_if<Outcome>(&*decision) : nullptr;
    if (outcome == nullptr || !is_convergence(outcome->status) ||
        point.epsilon >= workspace.current.precision.epsilon()) {
      break;
    }
  }
  return decision;
}

std::optional<Stopping::Decision> Stopping::examine_as_fit(const Inquiry& inquiry,
                                                           const PointStats& point) {
  const auto fit = run_.is_for_probe_alone(point.value, config_.tolerances)
                       ? std::nullopt
                       : inquiry.model.assess_fit(inquiry.workspace, point.epsilon);
  if (!fit) {
    return std::nullopt;
  }
  if (!is_within_tolerance(*fit)) {
    Examination undamped(fit->step);
    if (const auto decision = search_for_progress(inquiry, undamped, point)) {
      return decision;
    }
  }
  // Where the residuals are large and curved, the model can promise what is not there.
  if (!is_within_rounding(*fit)) {
    return std::nullopt;
  }
  run_.resume();
  run_.ending = Status::ChangeTolerance;
  return run_.ending;
}

std::optional<Stopping::Decision> Stopping::examine_by_probe(const Inquiry& inquiry,
                                                             const PointStats& point) {
  Workspace& workspace = inquiry.workspace;
  const Tolerances& tolerances = config_.tolerances;
  workspace.objective.use_autograd_at(workspace.current, workspace.trial);
  const int64_t left = workspace.objective.evaluations_left();
  Examination examination(
      workspace, point, run_.may_vanish(point.value) && !(tolerances.gradient && tolerances.change),
      inquiry.can_wait ? std::numeric_limits<int64_t>::max() : left - (left / 4));
  if (is_worth_a_search(point, examination.findings(), tolerances)) {
    if (const auto decision = search_for_progress(inquiry, examination, point)) {
      return decision;
    }
  }
  const auto outcome = run_.conclude(point, examination.findings(), tolerances, inquiry.failure);
  if (outcome && needs_coarse_probe(point, outcome->status, tolerances) &&
      is_minimum_within_noise(point, probe_coarsely(workspace, point), tolerances)) {
    run_.ending = Status::ChangeTolerance;
    return run_.ending;
  }
  return outcome;
}

std::optional<Stopping::Decision> Stopping::search_for_progress(const Inquiry& inquiry,
                                                                Examination& examination,
                                                                const PointStats& point) {
  if (!inquiry.search.is_allowed) {
    return std::nullopt;
  }
  const Attempt attempt = search_along(examination, inquiry.workspace, inquiry.search);
  if (attempt.failure == Status::MaxEval && inquiry.can_wait) {
    return Status::MaxEval;
  }
  if (attempt.failure ||
      !run_.made_progress(point, inquiry.workspace.trial.value, config_.tolerances)) {
    return std::nullopt;
  }
  run_.resume();
  return attempt;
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
  has_seen_noise_ |= std::abs(again.value - current.value) >
                     std::max(noise_to_notice(current),
                              kRoundingsOfRepeat * current.precision.epsilon() * run_.scale);
  const auto is_noise = [&](double change, double size) {
    const double rounding = kRoundingsOfRepeat * current.precision.epsilon() * run_.scale;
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
