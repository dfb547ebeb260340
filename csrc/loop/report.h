#pragma once

#include <torchqn/report.h>

namespace torchqn::detail {

/// Sets the status, and with it `converged` and `message`.
void set_status(Report& report, Status status);

/// Whether more calls of step() are unlikely to help until the user changes something.
constexpr bool is_stuck(Status status) {
  return status == Status::LineSearchFailed || status == Status::NonFinite;
}

}  // namespace torchqn::detail
