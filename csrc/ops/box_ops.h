// The operators that bounds add. They are the optimizers' own, so their names in torch.ops.torchqn
// begin with an underscore. A variable is free unless the gradient holds it on a bound.
#pragma once

#include "ops/ops.h"

namespace torchqn::ops {

/// `advance`, with `out` projected into the box.
Tensor advance_within(const Tensor& out, TensorList tensors, const Tensor& x,
                      const Tensor& direction, double step, const Tensor& lower,
                      const Tensor& upper);

/// [max |g_i| over the free variables]
Tensor free_largest(const Tensor& x, const Tensor& gradient, const Tensor& lower,
                    const Tensor& upper);

/// Sets `speeds` to 1 / t for the t at which x - t g leaves the box, or to -1 for a variable that
/// is not free, and `changes` to 1 where the old `speeds` said otherwise, and else to
/// 0. `free_parts` get the gradient and at most two rows, with zeros for those that are not.
/// Returns [the squares of the first, the number of changes, the greatest speed].
Tensor find_free(const Tensor& speeds, const Tensor& changes, TensorList free_parts,
                 const Tensor& x, const Tensor& gradient, const Tensor& lower, const Tensor& upper,
                 TensorList rows);

/// Makes `direction` end within the box. With `speeds`, variables that are not free stay, and those
/// with a speed of `least_stopped` or more go to their bounds. The others go `share` of the way
/// from -time g to `direction`. Returns the summary of the result against the gradient, and then
/// the inverses of its longest step within the box and of the greatest share that needs no
/// projection.
Tensor aim(const Tensor& direction, const Tensor& x, const Tensor& gradient, const Tensor& lower,
           const Tensor& upper, const OptionalTensor& speeds, double least_stopped, double time,
           double share);

/// The indices at which least <= key < below, in order. On a device it waits for their number.
Tensor indices_between(const Tensor& keys, double least, double below);

/// The entries of the rows at each index, as [indices, rows] in the dtype of sums.
Tensor columns(TensorList rows, const Tensor& indices);

}  // namespace torchqn::ops
