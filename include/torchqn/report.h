#pragma once

#include <torchqn/api.h>

#include <cstdint>
#include <iosfwd>
#include <limits>
#include <optional>
#include <string>
#include <string_view>

namespace torchqn {

/// Why a `step()` ended. Only the first two count as converged.
enum class Status : std::uint8_t {
  GradientTolerance,  ///< The largest gradient entry is within `tolerance_grad`.
  ChangeTolerance,    ///< The loss or the parameters change by less than `tolerance_change`.
  PrecisionLimit,     ///< No step makes further progress. The message names the cause.
  MaxIter,            ///< `max_iter` iterations are done, or a callback sees a step under way.
  MaxEval,            ///< The closure has been called `max_eval` times.
  Stopped,            ///< A callback, an exception, or a closure with no loss ended the step.
  LineSearchFailed,   ///< No trial lowered the loss, even along the gradient.
  NonFinite,          ///< The loss or the gradient is NaN or infinite.
};

/// The status as Python spells it, such as "gradient_tolerance".
TORCHQN_API std::string_view to_string(Status status);

/// What the last `step()` did.
struct Report {
  /// Why it ended. A callback sees MaxIter while the step is under way.
  Status status = Status::Stopped;
  /// Whether the status is GradientTolerance or ChangeTolerance.
  bool converged = false;
  /// The reason for stopping, and what to do next.
  std::string message = "No step has been taken yet.";
  /// The closure's loss at the final point, without weight decay.
  double loss = std::numeric_limits<double>::quiet_NaN();
  /// The largest gradient entry there, with weight decay, ignoring those that a bound blocks.
  double grad_norm = std::numeric_limits<double>::quiet_NaN();

  /// Iterations made.
  int64_t iterations = 0;
  /// Calls of the closure.
  int64_t evaluations = 0;
  /// Hessian-vector products.
  int64_t hvps = 0;
  /// Curvature pairs that the model refused.
  int64_t skipped_pairs = 0;
  /// Times that the model or the momentum was dropped.
  int64_t restarts = 0;

  /// The sum of `iterations` over every step since construction or `reset()`.
  int64_t total_iterations = 0;
  /// The same for `evaluations`.
  int64_t total_evaluations = 0;
  /// The same for `hvps`.
  int64_t total_hvps = 0;
  /// The same for `skipped_pairs`.
  int64_t total_skipped_pairs = 0;
  /// The same for `restarts`.
  int64_t total_restarts = 0;

  /// With `tune_weight_decay`, the decay that it has set, and otherwise empty.
  std::optional<double> weight_decay = std::nullopt;
  /// Its estimate of the standard deviation of the data's noise.
  std::optional<double> noise = std::nullopt;
  /// The number of parameters that the data determine under that decay.
  std::optional<double> effective_parameters = std::nullopt;
};

/// The extreme eigenvalues of the matrix that `inverse_hessian_product` applies.
struct Spectrum {
  /// The lowest eigenvalue. That of an SR1 model may be negative.
  double smallest;
  /// The highest eigenvalue.
  double largest;
  /// The largest magnitude of an eigenvalue over the smallest.
  double condition_number;
};

/// How a Gauss-Newton method has found the Jacobian by one parameter.
enum class JacobianMethod : std::uint8_t {
  OnePass,      ///< From a few backward passes for all residuals, as it can for most layers.
  Columns,      ///< From one pass for each of the parameter's values.
  Rows,         ///< From one pass for each residual.
  Unused,       ///< No residual depends on it.
  Products,     ///< It was not formed: the step came from its products with vectors.
  Differences,  ///< From an evaluation or two for each of its values, as for a simulation.
  Sparse,       ///< From a pass for each set of values that share no residual.
};

/// Writes the name of the status.
TORCHQN_API std::ostream& operator<<(std::ostream& stream, Status status);
/// Writes the status, the main figures and the message on one line.
TORCHQN_API std::ostream& operator<<(std::ostream& stream, const Report& report);

}  // namespace torchqn
