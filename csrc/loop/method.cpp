#include "loop/method.h"

namespace torchqn::detail {

std::optional<Outcome> Loop::evaluate_start(Workspace& workspace, Reporter& reporter) {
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
    return Outcome(Status::Stopped, Cause::NoGradient);
  }
  return std::nullopt;
}

Outcome Loop::end_minibatch_step(Workspace& workspace, Reporter& reporter) {
  workspace.objective.accept();
  std::swap(workspace.current.x, workspace.trial.x);
  ++workspace.report.iterations;
  const Outcome outcome(Status::MaxIter, Cause::Minibatch);
  return reporter.iterated(outcome) ? Status::Stopped : outcome;
}

}  // namespace torchqn::detail
