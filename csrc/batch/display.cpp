#include "batch/display.h"

#include <algorithm>
#include <array>
#include <sstream>

#include "loop/report.h"

namespace torchqn::detail::batch {
namespace {

/// In the order of Status.
constexpr auto kAdvice = std::to_array<std::string_view>({
    "",
    "",
    "Rounding or a kink hides any further progress, so these may not be minima. Use float64, or "
    "rescale the variables to similar sizes.",
    "Not converged yet. Raise max_iter, or go on from x.",
    "Not converged yet. Raise max_eval, or go on from x.",
    "Stopped by the callback.",
    "No step lowered the loss. Check the gradient, and that a row's loss depends on no other row "
    "and is the same on every call.",
    "The loss or the gradient is NaN or infinite, at x or at every point tried near it; or "
    "the bounds leave no room; or x has run away, for lack of a minimum. Check the data, the start "
    "and the bounds of these rows.",
});

constexpr size_t kMostNamed = 5;

/// The first few.
std::string list_of(std::span<const int64_t> rows) {
  std::string text;
  for (const int64_t row : rows.first(std::min(rows.size(), kMostNamed))) {
    text += (text.empty() ? "" : ", ") + std::to_string(row);
  }
  return rows.size() > kMostNamed ? text + ", ..." : text;
}

std::string rows_with(Status status, std::span<const Status> statuses) {
  std::vector<int64_t> rows;
  for (int64_t row = 0; row < std::ssize(statuses) && rows.size() <= kMostNamed; ++row) {
    if (statuses[row] == status) {
      rows.push_back(row);
    }
  }
  return list_of(rows);
}

}  // namespace

std::string summary(std::span<const Status> statuses) {
  std::ostringstream text;
  text << std::ranges::count_if(statuses, is_convergence) << " of " << statuses.size()
       << " problems converged";
  for (size_t code = 0; code < kAdvice.size(); ++code) {
    const auto status = static_cast<Status>(code);
    if (const auto count = std::ranges::count(statuses, status); count > 0) {
      text << "\n  " << status << ": " << count;
      text << (kAdvice[code].empty() ? "" : ". ") << kAdvice[code];
      if (Outcome(status).needs_warning()) {
        text << " Rows: " << rows_with(status, statuses);
      }
    }
  }
  return text.str();
}

std::string plateau_warning(const std::vector<int64_t>& rows) {
  return std::to_string(rows.size()) +
         " fits ended on a plateau, where the model no longer responds to some parameters. Such a "
         "row may have no signal, or may need a nearer start or narrower bounds. Rows: " +
         list_of(rows);
}

std::string partly_flat_warning(const std::vector<int64_t>& rows) {
  return std::to_string(rows.size()) +
         " fits ended where their residuals all but ignore a parameter, so its value means "
         "nothing. "
         "Such a row may have no signal, or may need a nearer start or narrower bounds. Rows: " +
         list_of(rows);
}

}  // namespace torchqn::detail::batch
