#include "step/column_scales.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/where.h>

namespace torchqn::detail {
namespace {

/// A value that has next to no effect at the start would move to where it has none at all. So a
/// change by its own size counts as at least a share of that of all values. Both constants were
/// chosen on the problems of Moré, Garbow and Hillstrom, and on NIST's.
Tensor first_lengths(const Tensor& lengths, const Tensor& point) {
  constexpr double kLeastShare = 0.1;
  // The start may be tiny by chance.
  constexpr double kLargestFactor = 1e6;
  const Tensor least = kLeastShare * (lengths * point).norm() / point.abs();
  return at::where(point != 0, least.clamp(lengths, kLargestFactor * lengths), lengths);
}

}  // namespace

Tensor ColumnScales::update(const LinearizedLoss& loss, const Tensor& squares, bool is_small_fit) {
  const VectorSpace& space = loss.layout().space();
  const Tensor whole = is_small_fit && !lengths_.defined()
                           ? first_lengths(squares.sqrt(), loss.point())
                           : squares.sqrt();
  Tensor own;
  space.take_own(own, whole.nan_to_num_().clamp_max_(largest_value_of(space.dtype())));
  lengths_ = lengths_.defined() ? lengths_.maximum(own) : own;
  const Tensor scales = space.whole(lengths_).square();
  return at::where(scales > 0, scales, 1.0);
}

void ColumnScales::fade(double share) {
  // From a far start the columns shrink by many decades, and unevenly. Their first lengths would
  // then hold some values still.
  constexpr double kLeastShare = 1e-8;
  lengths_ = lengths_ * std::sqrt(share > kLeastShare ? std::min(share, 1.0) : kLeastShare);
}

}  // namespace torchqn::detail
