#include "batch/batch_of_one.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/view_as_complex.h>
#include <ATen/ops/view_as_real.h>

#include "vectors/layout.h"

namespace torchqn::detail {

Tensor as_point_of(const MinimizeResult& result, const Tensor& rows) {
  const Tensor point = rows.squeeze(0).to(c10::toRealValueType(result.x.scalar_type()));
  return result.x.is_complex() ? at::view_as_complex(point) : point;
}

BatchOfOne::BatchOfOne(const MinimizeResult& result) {
  const MinimizeSource& own = result.source;
  const Tensor real = real_view(result.x.detach());
  x = real.to(c10::promoteTypes(real.scalar_type(), at::kFloat)).unsqueeze(0);
  const auto decay_at = [&own](const Tensor& rows) {
    return own.weight_decay / 2 * rows.square().sum();
  };
  loss = (own.maximize ? -result.fun : result.fun) + decay_at(x).item<double>();
  fun = [&result, &own, decay_at](const Tensor& rows, at::TensorList /*none*/) {
    Tensor value = own.function(as_point_of(result, rows));
    TORCH_CHECK_VALUE(value.defined() && value.requires_grad(),
                      "this needs a function that autograd can differentiate twice, and this one's "
                      "value has no graph");
    const bool is_loss = value.numel() == 1 && !value.is_complex();
    if (!is_loss) {
      value =
          (value.is_complex() ? at::view_as_real(value.resolve_conj()) : value).reshape({1, -1});
      if (own.weight_decay == 0 && !own.maximize) {
        return value;
      }
      value = value.square().sum();
    }
    value = own.maximize ? -value : value;
    return (own.weight_decay == 0 ? value : value + decay_at(rows)).reshape({1});
  };
  const auto side = [](const Bound& bound) {
    return Bound(bound.value().isTuple() ? bound.value().toTupleRef().elements()[0]
                                         : bound.value());
  };
  if (own.bounds) {
    options.bounds(Bounds{.lower = side(own.bounds->lower), .upper = side(own.bounds->upper)});
  }
}

}  // namespace torchqn::detail
