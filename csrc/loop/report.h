#pragma once

#include <torchqn/report.h>

#include <array>

#include "stopping/outcome.h"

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

/// Sets the status, and with it `converged` and `message`.
void set_outcome(Report& report, Outcome outcome);

}  // namespace torchqn::detail
