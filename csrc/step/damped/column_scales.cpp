#include "step/damped/column_scales.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/where.h>

#include "step/damped/scale_limits.h"

namespace torchqn::detail {
namespace {

Tensor first_lengths(const Tensor& lengths, const Tensor& point) {
  const Tensor least = kLeastShareOfEffects * (lengths * point).norm() / point.abs();
  return at::where(point != 0, least.clamp(lengths, kMostRaiseOfScale * lengths), lengths);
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
  lengths_ =
      lengths_ * std::sqrt(share > kLeastFadeOfScales ? std::min(share, 1.0) : kLeastFadeOfScales);
}

}  // namespace torchqn::detail
