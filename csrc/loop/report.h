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

// The first two have the names that programs written for torch.optim.LBFGS look for.
inline constexpr auto kCounters = std::to_array<Counter>({
    {.of_step = &Report::iterations, .total = &Report::total_iterations, .saved_as = "n_iter"},
    {.of_step = &Report::evaluations,
     .total = &Report::total_evaluations,
     .saved_as = "func_evals"},
    {.of_step = &Report::hvps, .total = &Report::total_hvps, .saved_as = "hvps"},
    {.of_step = &Report::skipped_pairs,
     .total = &Report::total_skipped_pairs,
     .saved_as = "skipped_pairs"},
    {.of_step = &Report::restarts, .total = &Report::total_restarts, .saved_as = "restarts"},
});

/// Sets the status, and with it `converged` and `message`.
void set_status(Report& report, Status status);

/// Whether more calls of step() are unlikely to help until the user changes something.
constexpr bool is_stuck(Status status) {
  return status == Status::LineSearchFailed || status == Status::NonFinite;
}

}  // namespace torchqn::detail
