#include "loop/closure_loop.h"

#include <ATen/record_function.h>

namespace torchqn::detail {

namespace {

/// From the current point, through `origin`, to the trial point.
Stopping::Progress progress_of(const Workspace& workspace, const Point& origin,
                               const Attempt& attempt) {
  const double first_slope = attempt.step * attempt.slope;
  const double last_slope = attempt.step * workspace.trial.summary.dot();
  // The loss can stand still by chance, or while a master copy moves, and the slopes then tell.
  const double change =
      std::max(std::abs(attempt.decrease), std::abs(first_slope + last_slope) / 2) +
      std::abs(workspace.current.value - origin.value);
  const double to_minimum = last_slope > first_slope
                                ? first_slope / (last_slope - first_slope) * first_slope / 2
                                : std::numeric_limits<double>::infinity();
  return {.loss_change = change,
          .possible_change = std::max(change, to_minimum),
          .parameter_change =
              workspace.trial.change + (&origin == &workspace.current ? 0 : origin.change),
          .is_monotone = true};
}

}  // namespace

void ClosureLoop::configure(Config config) {
  config_ = config;
  stopping_.configure(config.stopping);
}

Status ClosureLoop::run(Workspace& workspace, Method& method, Reporter& reporter) {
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
  stopping_.begin(workspace.current);
  std::optional<Status> status = stopping_.verdict(workspace.current);
  if (method.inputs.rates.largest() == 0) {
    return status.value_or(Status::MaxIter);
  }
  while (!status) {
    if (objective.evaluations_left() <= 0) {
      return Status::MaxEval;
    }
    if (const auto failure = iterate(workspace, method)) {
      return *failure;
    }
    ++workspace.report.iterations;
    status = stopping_.verdict(workspace.current);
    if (reporter.iterated(status.value_or(Status::MaxIter))) {
      return status.value_or(Status::Stopped);
    }
    if (workspace.report.iterations >= config_.max_iter) {
      return status.value_or(Status::MaxIter);
    }
  }
  return *status;
}

std::optional<Status> ClosureLoop::iterate(Workspace& workspace, Method& method) {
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
    if (stopping_.has_stalled()) {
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
    return stopping_.give_up(*first.failure, first.decrease);
  }
  // The model is dropped only once doing without it has helped. At a minimum nothing helps, and
  // the user may well want that model.
  const Attempt retry = step.attempt(workspace, no_model_,
                                     {.origin = workspace.current,
                                      .reach = config_.max_step,
                                      .is_retry = true,
                                      .needs_direction_product = needs_product});
  if (retry.failure) {
    return stopping_.give_up(*retry.failure, first.decrease);
  }
  model.reset();
  (*method.pairs).reset();
  ++workspace.report.restarts;
  accept(workspace, method, workspace.current, retry);
  return std::nullopt;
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
  Stopping::Progress progress = progress_of(workspace, origin, attempt);
  progress.is_monotone =
      method.step->is_monotone() && (!method.look_ahead || method.look_ahead->is_monotone());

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
