#include "loop/closure_loop.h"

#include <ATen/record_function.h>

#include "step/more_thuente.h"
#include "stopping/evidence.h"
#include "stopping/examination.h"

namespace torchqn::detail {

namespace {

/// From the current point, through `origin`, to the trial point.
Progress progress_of(const Workspace& workspace, const Point& origin, const Attempt& attempt) {
  return {attempt.step * attempt.slope, attempt.step * workspace.trial.summary.dot(),
          attempt.decrease, workspace.current.value - origin.value,
          workspace.trial.change + (&origin == &workspace.current ? 0 : origin.change)};
}

}  // namespace

void ClosureLoop::configure(Config config) {
  config_ = config;
  stopping_.configure(config.stopping);
  rescue_.configure({.rule = LineSearch::StrongWolfe,
                     .rates = Rates({1.0}),
                     .c1 = kUsualC1,
                     .c2 = kUsualC2,
                     .self_concordance = 0,
                     .max_trials = kUsualTrials});
}

Outcome ClosureLoop::run(Workspace& workspace, Method& method, Reporter& reporter) {
  Outcome outcome = start_and_iterate(workspace, method, reporter);
  reporter.count_one_if_idle();
  // One such step may be chance. Two in a row will be followed by more.
  const bool is_starved = outcome.status == Status::MaxEval && workspace.report.iterations == 0;
  if (std::exchange(was_starved_, is_starved) && is_starved) {
    outcome.cause = Cause::SmallBudget;
  }
  // Searches that fail at a minimum can take a whole budget, and would do so at every step.
  constexpr int64_t kLongSearch = 10;
  if (is_starved && workspace.report.evaluations >= kLongSearch &&
      stopping_.stage() == Stopping::Stage::Running) {
    stopping_.enter(Stopping::Stage::Slow);
  }
  return outcome;
}

Outcome ClosureLoop::start_and_iterate(Workspace& workspace, Method& method,
                                       Reporter& reporter) try {
  Objective& objective = workspace.objective;
  TORCH_CHECK_VALUE(
      objective.closure().exists(),
      "step() needs a closure that computes the loss, got None. For float16, give the "
      "optimizer the grad_scaler and call its step(closure), not the scaler's");
  objective.evaluate_start(workspace.current);
  reporter.started();
  if (!objective.last_call().returned_loss) {
    return Status::Stopped;
  }
  if (!workspace.current.is_finite()) {
    const bool was_backing_off =
        objective.loss_scale().is_active() && objective.evaluations_left() <= 0;
    return was_backing_off && std::isfinite(workspace.current.loss) ? Status::MaxEval
                                                                    : Status::NonFinite;
  }
  if (!objective.last_call().has_gradients) {
    return {Status::Stopped, Cause::NoGradient};
  }
  stopping_.begin(objective, workspace.current);
  if (method.inputs.rates.largest() == 0) {
    return stopping_.verdict(workspace.current).value_or(Status::MaxIter);
  }
  std::optional<Outcome> outcome = stopping_.verdict(workspace.current);
  while (!outcome) {
    if (workspace.objective.evaluations_left() <= 0) {
      return Status::MaxEval;
    }
    reporter.iterating();
    if (const auto failure = iterate(workspace, method)) {
      return *failure;
    }
    ++workspace.report.iterations;
    outcome = stopping_.verdict(workspace.current);
    if (reporter.iterated(outcome.value_or(Status::MaxIter))) {
      return outcome.value_or(Status::Stopped);
    }
    if (workspace.report.iterations >= config_.max_iter) {
      return outcome.value_or(Status::MaxIter);
    }
  }
  return *outcome;
} catch (const BudgetSpent&) {
  return Status::MaxEval;
}

std::optional<Outcome> ClosureLoop::iterate(Workspace& workspace, Method& method) {
  if (stopping_.tests().is_due()) {
    const std::optional<Outcome> outcome = examine(workspace, method, Status::PrecisionLimit);
    // A method that is only slow goes on, unless the examination has settled the matter.
    if (!outcome || stopping_.stage() != Stopping::Stage::Running) {
      return outcome;
    }
  }
  Model& model = *method.model;
  StepRule& step = *method.step;
  double reach = config_.max_step;
  Point& origin =
      method.look_ahead ? method.look_ahead->origin(workspace, reach) : workspace.current;
  method.pairs->before_step(workspace, model, origin);
  const bool needs_product = method.pairs->needs_direction_product();
  const Attempt first = step.attempt(
      workspace, model,
      {.origin = origin,
       .reach = reach,
       .needs_direction_product = needs_product,
       .on_rejection = [&] { method.pairs->after_rejection(workspace, model, origin); }});
  if (!first.failure) {
    accept(workspace, method, origin, first);
    if (stopping_.tests().is_due()) {
      draw_again(workspace);
    }
    return std::nullopt;
  }
  if (first.failure != Status::NonFinite && draw_again(workspace)) {
    return std::nullopt;
  }

  const bool has_learned = !model.is_empty() || step.has_memory() || &origin != &workspace.current;
  // Without a search, a step that was merely too small to take must not become a leap.
  const bool is_at_rest =
      !step.is_monotone() && first.failure == Status::PrecisionLimit && first.slope < 0;
  if (first.failure == Status::MaxEval || !has_learned || is_at_rest) {
    return examine(workspace, method, *first.failure);
  }
  // The model is dropped only once doing without it has helped. At a minimum nothing helps, and
  // the user may well want that model.
  const Attempt retry = step.attempt(workspace, no_model_,
                                     {.origin = workspace.current,
                                      .reach = config_.max_step,
                                      .is_retry = true,
                                      .needs_direction_product = needs_product});
  if (retry.failure) {
    return examine(workspace, method, *retry.failure);
  }
  model.reset();
  (*method.pairs).reset();
  ++workspace.report.restarts;
  accept(workspace, method, workspace.current, retry);
  return std::nullopt;
}

std::optional<Outcome> ClosureLoop::examine(Workspace& workspace, Method& method, Status failure) {
  using enum Stopping::Stage;
  if (failure == Status::MaxEval || failure == Status::NonFinite) {
    return failure;
  }
  const Objective& objective = workspace.objective;
  const Point& point = workspace.current;
  const bool is_slow = stopping_.stage() == Slow;
  // If the evaluations run out, the next step starts here. That one must make do with what it has,
  // and leave some for the search.
  const bool can_wait = failure == Status::PrecisionLimit && workspace.report.evaluations > 1;
  if (can_wait && !is_slow) {
    stopping_.enter(Stuck);
  }
  const int64_t left = objective.evaluations_left();
  Examination examination(workspace,
                          can_wait ? std::numeric_limits<int64_t>::max() : left - (left / 4));

  const Findings findings = examination.findings();
  const Standing standing = standing_of(objective, point);
  // Whoever asks for a fixed step gets no other.
  if (method.step->is_monotone() && stopping_.tests().is_worth_a_search(standing, findings)) {
    const Attempt attempt =
        rescue_.attempt(workspace, examination,
                        {.origin = point,
                         .reach = config_.max_step,
                         .needs_direction_product = method.pairs->needs_direction_product()});
    if (attempt.failure == Status::MaxEval && can_wait) {
      return Status::MaxEval;
    }
    if (!attempt.failure && stopping_.tests().is_rescued(standing, workspace.trial.value)) {
      stopping_.resume_at(point);
      accept(workspace, method, workspace.current, attempt);
      return std::nullopt;
    }
  }

  stopping_.conclude(objective, point, findings, failure);
  // A failed search may be the closure's fault and pass, so it does not end the run.
  return stopping_.verdict(point).value_or(failure);
}

/// When progress has stopped, evaluates the current point again. If the result differs, the
/// objective is noisy and bad draws were the likely cause: the new one is taken, the model kept.
bool ClosureLoop::draw_again(Workspace& workspace) {
  constexpr int64_t kMostDraws = 30;
  // Two runs of a nondeterministic kernel differ by less than either of these.
  constexpr double kNoisy = 1e-3;
  constexpr double kRoundings = 16;
  if (draws_in_a_row_ >= kMostDraws || workspace.objective.evaluations_left() <= 0) {
    return false;
  }
  const VectorSpace& space = workspace.space;
  Point& current = workspace.current;
  Point& again = workspace.trial;
  workspace.objective.evaluate_again(again, current);
  const double difference = space
                                .summary(space.combine(workspace.direction, again.gradient,
                                                       current.gradient, {1.0, -1.0}))
                                .norm();
  const double rounding = kRoundings * workspace.objective.layout().epsilon() * stopping_.scale();
  const bool differs =
      difference > std::max(kNoisy * current.summary.norm(), rounding) ||
      std::abs(again.value - current.value) > std::max(kNoisy * std::abs(current.value), rounding);
  if (!again.is_finite() || !differs) {
    return false;
  }
  std::swap(current, again);
  workspace.objective.accept();
  stopping_.resume_at(current);
  ++draws_in_a_row_;
  return true;
}

void ClosureLoop::accept(Workspace& workspace, Method& method, Point& origin,
                         const Attempt& attempt) {
  RECORD_USER_SCOPE("torchqn::update");
  Objective& objective = workspace.objective;
  const bool looked_ahead = &origin != &workspace.current;
  Progress progress = progress_of(workspace, origin, attempt);
  progress.is_monotone =
      method.step->is_monotone() && (!method.look_ahead || method.look_ahead->is_monotone());
  const Point& next = workspace.trial;
  const double curvature = attempt.step * (next.summary.dot() - attempt.slope);
  progress.is_stationary = stopping_.tests().is_stationary(
      standing_of(objective, next), Evidence(objective, next, &origin), curvature);

  objective.accept();
  std::swap(workspace.current, workspace.trial);
  Point& previous = workspace.trial;
  if (method.look_ahead) {
    method.look_ahead->after_step(workspace.space, previous, workspace.current);
  }
  method.pairs->after_step(workspace, *method.model, looked_ahead ? origin : previous, attempt);
  stopping_.record(objective, workspace.current, progress);
  objective.loss_scale().count_iteration();
  draws_in_a_row_ = 0;
}

void ClosureLoop::transfer(StateArchive& archive) {
  stopping_.transfer(archive);
  archive.count("draws_in_a_row", draws_in_a_row_);
}

}  // namespace torchqn::detail
