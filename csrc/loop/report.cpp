#include "loop/report.h"

#include <c10/util/StringUtil.h>

#include <array>
#include <ostream>

namespace torchqn {
namespace {

struct Wording {
  std::string_view name;
  std::string_view message;
};

constexpr auto kWordings = std::to_array<Wording>({
    {.name = "gradient_tolerance",
     .message = "Converged: the gradient is within tolerance_grad. Lower it to go further."},
    {.name = "change_tolerance",
     .message = "Converged: the loss or the parameters change by less than tolerance_change. Lower "
                "it to go further."},
    {.name = "precision_limit",
     .message = "Rounding hides any further progress. If the result is not accurate enough, use "
                "float64, or rescale the parameters to similar sizes."},
    {.name = "max_iter", .message = "Not converged yet. Call step() again, or raise max_iter."},
    {.name = "max_eval",
     .message = "Not converged within max_eval evaluations. Call step() again, or raise max_eval."},
    {.name = "stopped",
     .message = "Stopped by the callback, an exception, or a closure that returned no loss. Call "
                "step() again to go on."},
    {.name = "line_search_failed",
     .message =
         "No step lowered the loss, even along the gradient. Check the gradient "
         "(torch.autograd.gradcheck), and that the loss has no kink and the closure gives the same "
         "result on every call."},
    {.name = "non_finite",
     .message = "The loss or the gradient is NaN or infinite, at the parameters or at every point "
                "tried near them. Check the data, and operations such as log, sqrt and division "
                "(torch.autograd.detect_anomaly)."},
});

constexpr auto kCauses = std::to_array<std::string_view>({
    "",
    "No step lowers the loss, and the gradient jumps near this point, so it may not be a minimum. "
    "The loss seems to have a kink (abs, max, ReLU), or to be computed in a lower precision than "
    "the parameters. Smooth it, or state a constraint as bounds.",
    "Rounding hides any further progress, but this may not be a minimum: the problem is too badly "
    "scaled or too flat here for this precision. Use float64, rescale the parameters to similar "
    "sizes, or start nearer.",
    "Nothing was trained, because none of the optimizer's parameters got a gradient. Check that "
    "the loss is computed from these very tensors, and that they have requires_grad.",
    "Nothing was trained, because max_eval ran out before an iteration was complete, as it did in "
    "the last step. One evaluation is spent at the start, and a search may need several more. "
    "Raise max_eval.",
    "Nothing moved, because lr is 0. Raise it to go on.",
    "One step was taken on this batch. A method for minibatches does not test for convergence: "
    "watch the loss on data that it does not train on.",
    "The loss does not depend on the parameters near this point: its gradient is zero here and "
    "nearby, so this may be a plateau and no minimum. Start where the model responds to its "
    "parameters, such as with a peak's centre inside the data.",
    "The loss does not depend on some of the parameters near this point, so those are not fitted, "
    "and this may be a plateau. Start where the model responds to all of them, such as with a "
    "peak's centre inside the data, or remove those that the model does not use.",
    "The fit has ended on a plateau, and not at a minimum: some parameters have gone where the "
    "model no longer responds to them, as a saturated sigmoid does not. Start nearer, set bounds, "
    "or scale a network's inputs to about 1. If the data have no use for a term, remove it.",
    "The loss changes between calls of the closure at the same parameters, so no search can tell a "
    "better point from a lucky draw. Draw batches, noise and dropout masks outside the closure, or "
    "use StochasticMLBFGS.",
    "The loss or the gradient has become NaN or infinite after steps of a fixed length, so "
    "training has probably diverged. Lower lr, and go back to earlier parameters. If it goes on, "
    "check the data, and any log, sqrt or division (torch.autograd.detect_anomaly).",
    "Converged: the error that is to be expected on new points has stopped falling, so further "
    "steps would only fit the noise.",
    "Not converged, and the model already uses a degree of freedom for every few residuals. If the "
    "data are noisy, it is fitting the noise: start again with tune_weight_decay. If they are "
    "exact, call step() again, and check on points kept aside.",
});

const Wording& wording(Status status) { return kWordings.at(static_cast<size_t>(status)); }

}  // namespace

std::string_view to_string(Status status) { return wording(status).name; }

std::ostream& operator<<(std::ostream& stream, Status status) {
  return stream << to_string(status);
}

std::ostream& operator<<(std::ostream& stream, const Report& report) {
  const std::string tuning =
      report.weight_decay
          ? c10::str("weight_decay ", *report.weight_decay, ", noise ", report.noise.value_or(0),
                     ", ", report.effective_parameters.value_or(0), " effective parameters. ")
          : "";
  return stream << report.status << ": loss " << report.loss << ", grad_norm " << report.grad_norm
                << " after " << report.iterations << " iterations and " << report.evaluations
                << " evaluations. " << tuning << report.message;
}

void detail::set_outcome(Report& report, Outcome outcome) {
  const Status status = outcome.status;
  report.status = status;
  report.converged = is_convergence(status);
  report.message = outcome.cause == Cause::None ? wording(status).message
                                                : kCauses.at(static_cast<size_t>(outcome.cause));
}

}  // namespace torchqn
