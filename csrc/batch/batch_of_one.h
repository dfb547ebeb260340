#pragma once

#include <torchqn/minimize.h>
#include <torchqn/minimize_batch.h>

namespace torchqn::detail {

/// What `minimize` has minimised, with its sign and its weight decay, as a batch of one real row.
struct BatchOfOne {
  /// The result must outlive this.
  explicit BatchOfOne(const MinimizeResult& result);

  at::Tensor x;
  double loss;
  /// It may return residuals.
  BatchFunction fun;
  BatchOptions options;
};

/// From a tensor like that row to one like the result's.
at::Tensor as_point_of(const MinimizeResult& result, const at::Tensor& rows);

}  // namespace torchqn::detail
