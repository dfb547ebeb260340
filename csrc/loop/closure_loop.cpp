#include "loop/closure_loop.h"

#include <ATen/record_function.h>

#include "stopping/fit_test.h"

namespace torchqn::detail {

Outcome ClosureLoop::run(Workspace& workspace, Method& method, Reporter& reporter) {
  Outcome outcome = start_and_iterate(workspace, method, reporter);
  if (has_ended(outcome.status)) {
    outcome = in_view_of(method.model->end_run(workspace), outcome);
  }
  reporter.count_as_torch_does();
  return stopping_.end_step(workspace.report, method.step->end_step(workspace.report, outcome),
                            method.step->is_monotone());
}

Outcome ClosureLoop::start_and_iterate(Workspace& workspace, Method& method,
                                       Reporter& reporter) try {
  if (const std::optional<Outcome> obstacle = evaluate_start(workspace, reporter)) {
    return *obstacle;
  }
  std::optional<Outcome> outcome = stopping_.begin_step(workspace);
  if (method.inputs.rates.largest() == 0) {
    return outcome.value_or(Outcome(Status::MaxIter, Cause::ZeroRate));
  }
  while (!outcome) {
    if (workspace.objective.evaluations_left() <= 0) {
      return Status::MaxEval;
    }
    reporter.iterating();
    const std::optional<Outcome> failure = iterate(workspace, method);
    workspace.report.iterations += static_cast<int64_t>(!failure);
    const Retuning retuning =
        !failure || has_ended(failure->status) ? method.step->retune(workspace) : Retuning::None;
    if (retuning == Retuning::None && failure) {
      return *failure;
    }
    // A change of the objective counts as an iteration, so that max_iter limits those too.
    workspace.report.iterations += failure ? 1 : 0;
    if (retuning == Retuning::Finished) {
      outcome = stopping_.end_run({Status::ChangeTolerance, Cause::Tuned});
    } else {
      outcome = retuning == Retuning::None ? stopping_.after_iteration(workspace, *method.model)
                                           : stopping_.begin_step(workspace);
    }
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
  const Stopping::Search search = {
      .is_allowed = method.step->is_monotone(),
      .max_step = config_.max_step,
      .needs_direction_product = method.pairs->needs_direction_product()};
  std::optional<Stopping::Decision> decision =
      stopping_.examine_if_stalled(workspace, *method.model, search);
  if (!decision) {
    const std::optional<Status> failure = take_step(workspace, method);
    if (!failure) {
      return std::nullopt;
    }
    decision = stopping_.examine_failure(workspace, *method.model, search, *failure);
  }
  if (const auto* outcome = std::get_if<Outcome>(&*decision)) {
    return *outcome;
  }
  method.step->after_rescue();
  accept(workspace, method, workspace.current, std::get<Attempt>(*decision));
  return std::nullopt;
}

std::optional<Status> ClosureLoop::take_step(Workspace& workspace, Method& method) {
  Model& model = *method.model;
  StepRule& step = *method.step;
  double max_distance = config_.max_step;
  Point& origin =
      method.look_ahead ? method.look_ahead->origin(workspace, max_distance) : workspace.current;
  method.pairs->before_step(workspace, model, origin);
  const bool needs_product = method.pairs->needs_direction_product();
  const Attempt first = step.attempt(
      workspace, model,
      {.origin = origin,
       .max_distance = max_distance,
       .needs_direction_product = needs_product,
       .on_rejection = [&] { method.pairs->after_rejection(workspace, model, origin); }});
  if (!first.failure) {
    accept(workspace, method, origin, first);
    return std::nullopt;
  }
  if (first.failure != Status::NonFinite && stopping_.reevaluate_if_noisy(workspace)) {
    return std::nullopt;
  }

  const bool has_learned = !model.is_empty() || step.has_memory() || &origin != &workspace.current;
  // Without a search, a step that was merely too small to take must not become a leap.
  const bool is_at_rest =
      !step.is_monotone() && first.failure == Status::PrecisionLimit && first.slope < 0;
  if (first.failure == Status::MaxEval || !has_learned || is_at_rest || !step.can_retry()) {
    return first.failure;
  }
  // The model is dropped only once doing without it has helped. At a minimum nothing helps, and
  // the user may well want that model.
  const Attempt retry = step.attempt(workspace, no_model_,
                                     {.origin = workspace.current,
                                      .max_distance = config_.max_step,
                                      .is_retry = true,
                                      .needs_direction_product = needs_product});
  if (retry.failure) {
    return retry.failure;
  }
  model.reset();
  (*method.pairs).reset();
  ++workspace.report.restarts;
  accept(workspace, method, workspace.current, retry);
  return std::nullopt;
}

void ClosureLoop::accept(Workspace& workspace, Method& method, Point& origin,
                         const Attempt& attempt) {
  RECORD_USER_SCOPE("torchqn::update");
  Objective& objective = workspace.objective;
  const bool looked_ahead = &origin != &workspace.current;
  stopping_.record(
      workspace, origin, attempt,
      method.step->is_monotone() && (!method.look_ahead || method.look_ahead->is_monotone()));
  objective.accept();
  std::swap(workspace.current, workspace.trial);
  Point& previous = workspace.trial;
  if (method.look_ahead) {
    method.look_ahead->after_step(workspace.space, previous, workspace.current);
  }
  method.pairs->after_step(workspace, *method.model, looked_ahead ? origin : previous, attempt);
  objective.loss_scale().count_iteration();
}

}  // namespace torchqn::detail
