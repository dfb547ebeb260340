// A single fit's model in the form that it shares with a batch. All ranks must call these together.
#pragma once

#include "model/gauss_newton/linearized_loss.h"

namespace torchqn::detail {

/// The rows of J are multiplied by `row_factors`, unless that is undefined.
LinearFits linear_fit_of(const LinearizedLoss& loss, const Tensor& row_factors = {});
LinearFits fit_without_triangle(const LinearizedLoss& loss);
/// That of an analysis of this loss, allowing for the errors of differences.
std::optional<FitAssessment> assessment_of(const LinearizedLoss& loss, const FitAnalysis& analysis);
/// Which of this rank's rows are observations.
Tensor observed_rows(const LinearizedLoss& loss);
/// By a bound, or by the closure on any rank. It is on the host.
Tensor held_values(const LinearizedLoss& loss);

}  // namespace torchqn::detail
