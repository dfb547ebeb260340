#pragma once

#include <torchqn/report.h>

#include <array>

namespace torchqn::detail {

/// One of the counts in a report, and its running total.
struct Counter {
  int64_t Report::* of_step;
  int64_t Report::* total;
  const char* saved_as;
};

inline constexpr auto kCounters = std::to_array<Counter>({
    {.of_step = &Report::iterations, .total = &Report::total_iterations, .saved_as = "iterations"},
    {.of_step = &Report::evaluations,
     .total = &Report::total_evaluations,
     .saved_as = "func_evals"},
    {.of_step = &Report::hvps, .total = &Report::total_hvps, .saved_as = "hvps"},
    {.of_step = &Report::skipped_pairs,
     .total = &Report::total_skipped_pairs,
     .saved_as = "skipped_pairs"},
    {.of_step = &Report::restarts, .total = &Report::total_restarts, .saved_as = "restarts"},
});

constexpr bool is_convergence(Status status) {
  return status == Status::GradientTolerance || status == Status::ChangeTolerance;
}

/// What is known of the reason for a status, beyond the status itself.
enum class Cause : std::uint8_t { None, Kink, Scaling, NoGradient, SmallBudget };

/// How a step ends.
struct Outcome {
  // NOLINTNEXTLINE(*-explicit-constructor, *-explicit-conversions): most have no known cause
  constexpr Outcome(Status status, Cause cause = Cause::None) : status(status), cause(cause) {}

  /// Whether more calls of step() are unlikely to help, and the user may not notice.
  [[nodiscard]] bool needs_warning() const {
    return status == Status::LineSearchFailed || status == Status::NonFinite ||
           cause == Cause::NoGradient || cause == Cause::SmallBudget;
  }

  Status status;
  Cause cause;
};

/// Sets the status, and with it `converged` and `message`.
void set_outcome(Report& report, Outcome outcome);

}  // namespace torchqn::detail
