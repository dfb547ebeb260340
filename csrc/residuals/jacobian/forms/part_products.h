// Inner products between rows of a Jacobian's parts. That of two outer products is the product of
// their factors' inner products, so rows that are in factors need not be formed.
#pragma once

#include "residuals/jacobian/forms/factored_jacobian.h"

namespace torchqn::detail {

/// How long one inner product of two rows takes, in operations of a matrix product.
double cost_from_factors(int64_t terms, int64_t height, int64_t width);
double cost_from_values(int64_t values);
bool are_factors_cheaper(int64_t terms, int64_t height, int64_t width);

/// Adds the products of each row of `a` with each of `b` to a matrix. Either both are in factors
/// without column scales, or `a` is from `of_matrix`.
void add_row_products(const Tensor& sum, const JacobianPart& a, const JacobianPart& b);

/// Adds the squared length of each row to a vector.
void add_row_squares(const Tensor& sum, const JacobianPart& part);

}  // namespace torchqn::detail
