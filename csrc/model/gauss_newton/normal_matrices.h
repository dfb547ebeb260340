// Products of a Jacobian with itself, over all ranks. They form a block of J at a time, and only
// the lower triangle of a symmetric result is valid.
#pragma once

#include "model/gauss_newton/linearization.h"

namespace torchqn::detail {

/// The diagonal of J'J.
Tensor column_squares(const Linearization& linear);

/// J'J
Tensor column_products(const Linearization& linear);

/// J W J' for the diagonal W of these weights, or J J' if they are undefined.
Tensor row_products(const Linearization& linear, const Tensor& weights);

/// The upper triangle R of a QR factorisation, with R'R = J'J + diag(diagonal). It takes several
/// times as long as the product, but does not square the condition number of J.
Tensor column_triangle(const Linearization& linear, const Tensor& diagonal);

/// The same with R'R = J W J' + shift I.
Tensor row_triangle(const Linearization& linear, const Tensor& weights, double shift);

}  // namespace torchqn::detail
