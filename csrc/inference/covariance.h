#pragma once

#include <torchqn/report.h>

#include "inference/fit_errors.h"
#include "model/gauss_newton/gauss_newton.h"

namespace torchqn::detail {

/// The error bars of LevenbergMarquardt's last model. Where a batch's row would get NaN, this
/// throws and names the cause. It warns unless the fit is at its minimum. `report` is that of the
/// last step().
FitErrors errors_of(const GaussNewton& model, const Report& report, const ErrorOptions& options);

/// For a single fit by any method.
void warn_of_distance(Status status);
void warn_of_bounds(const Tensor& is_pressed);

}  // namespace torchqn::detail
