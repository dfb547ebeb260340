#pragma once

#include <torchqn/report.h>

namespace torchqn::detail {

constexpr bool is_convergence(Status status) {
  return status == Status::GradientTolerance || status == Status::ChangeTolerance;
}
/// Whether more iterations would gain nothing.
constexpr bool has_ended(Status status) {
  return is_convergence(status) || status == Status::PrecisionLimit;
}

/// What is known of the reason for a status, beyond the status itself.
enum class Cause : std::uint8_t {
  None,
  Kink,
  Scaling,
  NoGradient,
  SmallBudget,
  ZeroRate,
  Minibatch,
  Flat,
  PartlyFlat,
  Plateau,
  Noise,
  Divergence,
  Tuned,
  MuchFreedom
};

/// How a step ends.
struct Outcome {
  // NOLINTNEXTLINE(*-explicit-constructor, *-explicit-conversions): most have no known cause
  constexpr Outcome(Status status, Cause cause = Cause::None) : status(status), cause(cause) {}

  constexpr bool operator==(const Outcome&) const = default;

  /// Whether more calls of step() are unlikely to help, and the user may not notice.
  [[nodiscard]] bool needs_warning() const {
    return status == Status::LineSearchFailed || status == Status::NonFinite ||
           cause == Cause::NoGradient || cause == Cause::SmallBudget || cause == Cause::Flat ||
           cause == Cause::PartlyFlat || cause == Cause::Plateau;
  }

  Status status;
  Cause cause;
};

}  // namespace torchqn::detail
