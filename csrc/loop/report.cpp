#include "loop/report.h"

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
         "(torch.autograd.gradcheck), and that the loss is smooth and the closure gives the same "
         "result on every call."},
    {.name = "non_finite",
     .message = "The loss or the gradient is NaN or infinite, at the parameters or at every point "
                "tried near them. Check the data, and operations such as log, sqrt and division "
                "(torch.autograd.detect_anomaly)."},
});

const Wording& wording(Status status) { return kWordings.at(static_cast<size_t>(status)); }

}  // namespace

std::string_view to_string(Status status) { return wording(status).name; }

std::ostream& operator<<(std::ostream& stream, Status status) {
  return stream << to_string(status);
}

std::ostream& operator<<(std::ostream& stream, const Report& report) {
  return stream << report.status << ": loss " << report.loss << ", grad_norm " << report.grad_norm
                << " after " << report.iterations << " iterations and " << report.evaluations
                << " evaluations. " << report.message;
}

void detail::set_status(Report& report, Status status) {
  report.status = status;
  report.converged = status == Status::GradientTolerance || status == Status::ChangeTolerance;
  report.message = wording(status).message;
}

}  // namespace torchqn
