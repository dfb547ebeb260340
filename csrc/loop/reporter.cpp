#include "loop/reporter.h"

#include <c10/util/ScopeExit.h>

#include <iomanip>
#include <sstream>

#include "distributed/shared_outcome.h"

namespace torchqn::detail {

Reporter::Reporter(Workspace& workspace, TorchState& torch_state, Callback callback,
                   ProgressBar bar, int64_t evaluations)
    : workspace_(workspace),
      torch_state_(torch_state),
      callback_(std::move(callback)),
      bar_(std::move(bar)) {
  Report& report = workspace_.report;
  for (size_t i = 0; i < kCounters.size(); ++i) {
    report.*kCounters[i].of_step = 0;
    earlier_totals_[i] = report.*kCounters[i].total;
  }
  report.evaluations = evaluations;
  report.loss = report.grad_norm = std::nan("");
}

void Reporter::started() {
  has_started_ = true;
  if (const auto& call = workspace_.objective.last_call(); call.returned_loss) {
    first_loss_ = workspace_.space.collectives().is_distributed()
                      ? call.loss.new_full(call.loss.sizes(), workspace_.current.loss)
                      : call.loss.detach();
  }
}

void Reporter::iterating() {
  has_iterated_ = true;
  ++torch_state_.n_iter;
  // A minibatch step may have no loss.
  torch_state_.prev_loss = std::isfinite(workspace_.current.loss) ? workspace_.current.loss : 0;
}

void Reporter::count_as_torch_does() { torch_state_.n_iter += has_iterated_ ? 0 : 1; }

void Reporter::draw_bar(bool is_last) {
  if (!bar_.is_wanted()) {
    return;
  }
  const Report& report = workspace_.report;
  std::ostringstream caption;
  caption << "iterations, loss " << std::setprecision(3) << std::scientific
          << (has_started_ ? workspace_.current.loss : report.loss);
  if (is_last) {
    caption << ", " << report.status;
  }
  bar_.draw(report.iterations, caption.str(), is_last);
}

bool Reporter::iterated(Outcome outcome) {
  if (bar_.is_due()) {
    draw_bar(/*is_last=*/false);
  }
  if (!callback_.is_on_any_rank) {
    return false;
  }
  publish(outcome);
  std::array<double, 1> stop = {0};
  const auto call = [&] {
    callback_.is_running = true;
    const auto leave = c10::make_scope_exit([&] { callback_.is_running = false; });
    workspace_.objective.closure().as_caller(
        [&] { stop[0] = callback_.function && callback_.function(workspace_.report) ? 1 : 0; });
  };
  CollectiveCounter& counter = workspace_.callback_collectives;
  SharedOutcome(workspace_.space.collectives(), "the callback", counter, call, [&] {
    return counter.made() >= counter.usual().value_or(0);
  }).share(workspace_.space.readback(), [&](Readback& readback) { readback.add_flags(stop); });
  return stop[0] != 0;
}

void Reporter::publish(Outcome outcome) {
  Report& report = workspace_.report;
  set_outcome(report, outcome);
  for (size_t i = 0; i < kCounters.size(); ++i) {
    report.*kCounters[i].total = earlier_totals_[i] + report.*kCounters[i].of_step;
  }
  // One more call is poor advice after many, unless the user can see how far they have come.
  constexpr int64_t kManySteps = 5;
  if (outcome == Outcome(Status::MaxIter) && report.iterations > 0 &&
      report.total_iterations >= kManySteps * report.iterations) {
    report.message =
        c10::str("Not converged after ", report.total_iterations, " iterations and ",
                 report.total_evaluations,
                 " evaluations in all. Call step() again while the loss falls, or raise max_iter.");
  }
  torch_state_.func_evals = report.total_evaluations;
  if (has_started_) {
    report.loss = workspace_.current.loss;
    report.grad_norm = workspace_.current.optimality;
  }
}

}  // namespace torchqn::detail
