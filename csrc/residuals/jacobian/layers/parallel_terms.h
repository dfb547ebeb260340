#pragma once

#include "residuals/jacobian/forms/factored_jacobian.h"

namespace torchqn::detail {

/// Makes one term of any two whose left or right factors are parallel in every row, to within some
/// roundings of `epsilon`. It leaves alone a part that is too small for that to pay.
///
/// Each derivative by the inputs uses a layer again, and some of those uses repeat a factor. A
/// Laplacian in the plane has six terms and needs four, and the products of rows cost the square of
/// that number.
void merge_parallel_terms(JacobianPart& part, double epsilon);

}  // namespace torchqn::detail
