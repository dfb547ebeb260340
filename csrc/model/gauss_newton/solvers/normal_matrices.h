// Products of a Jacobian with itself, over all ranks. They form a tile of J at a time, and only
// the lower triangle of a symmetric result is valid.
#pragma once

#include "model/gauss_newton/linearization.h"

namespace torchqn::detail {

/// The values in one of those tiles.
double values_in_tile(int64_t rows, int64_t columns, at::Device device);

/// For each of this rank's rows, how many of its entries are not zero.
Tensor entries_in_rows(const Linearization& linear);

/// The diagonal of J'J. It alone does without the rows of J, and is then an estimate.
Tensor column_squares(const Linearization& linear);

/// J'J
Tensor column_products(const Linearization& linear);

/// J W J' for the diagonal W of these weights, or J J' if they are undefined.
Tensor row_products(const Linearization& linear, const Tensor& weights);

/// The upper triangle R of a QR factorisation, with R'R = J'J + diag(diagonal). It takes several
/// times as long as the product, but does not square the condition number of J.
Tensor column_triangle(const Linearization& linear, const Tensor& diagonal);

/// The same for the whole model: with this triangle T, |T (d, 1)|^2 is the model at a step d, but
/// for 2 q'd and a constant. This rank's rows are first multiplied by `factors`, unless that is
/// undefined.
Tensor model_triangle(const Linearization& linear, const Tensor& factors);

/// The same with R'R = J W J' + shift I.
Tensor row_triangle(const Linearization& linear, const Tensor& weights, double shift);

/// The diagonal of (R'R)^-1, for an upper triangle R.
Tensor inverse_diagonal(const Tensor& triangle);

}  // namespace torchqn::detail
