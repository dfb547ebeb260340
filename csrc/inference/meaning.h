// What one fit's loss is, from what the user has said and what the values show. Nothing is decided
// by a number that merely could be a coincidence: the graph may suggest a reading, and the data
// must then bear it out.
#pragma once

#include <torchqn/error_bars.h>

#include "inference/evidence.h"

namespace torchqn::detail {

struct Meaning {
  /// The covariance is `factor` times one of these.
  enum class Matrix : std::uint8_t { GaussNewton, Hessian, Sandwich };
  /// Why there is none. Only the last is a fault of the program, and the same for every fit.
  enum class Failure : std::uint8_t { None, Undetermined, Contradicted, Misuse };

  Matrix matrix = Matrix::GaussNewton;
  double factor = NAN;
  /// The reading, or else the reason for the failure.
  std::string words;
  Failure failure = Failure::None;
  // These are NaN where the loss has none.
  double degrees_of_freedom = NAN;
  double reduced_chi_square = NAN;
  /// Of a new measurement, in the units of the difference that is squared.
  double noise_variance = NAN;
};

/// Empty if this fit's covariance needs the Hessian.
std::optional<Meaning> meaning_of_squares(const FitEvidence& evidence, int64_t fit,
                                          const ErrorOptions& options);
Meaning meaning_by_hessian(const FitEvidence& evidence, const HessianEvidence& hessian, int64_t fit,
                           const ErrorOptions& options);

}  // namespace torchqn::detail
