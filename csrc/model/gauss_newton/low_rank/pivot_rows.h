#pragma once

#include "model/gauss_newton/low_rank/row_kernel.h"
#include "model/gauss_newton/low_rank/step_subspace.h"

namespace torchqn::detail {

constexpr int64_t kPivotsInBlock = 128;

struct PivotLimits {
  int64_t in_all;
  int64_t in_block;
};

/// Fills an empty subspace with rows of A, until what is left of A'A is not far above the damping.
/// `draw` is the number of the random sequence to use.
void add_pivot_rows(StepSubspace& subspace, const ScaledJacobian& jacobian, const RowKernel& kernel,
                    double damping, PivotLimits most, int64_t draw);

/// The values that this holds beside the subspace, with up to `in_block` pivots in a block.
double values_for_pivoting(int64_t rows, int64_t columns, int64_t in_block);

}  // namespace torchqn::detail
