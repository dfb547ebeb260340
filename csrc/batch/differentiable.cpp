#include "batch/differentiable.h"

#include <ATen/TensorOperators.h>
#include <ATen/core/functional.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/full.h>

#include "batch/batch_of_one.h"
#include "inference/implicit_gradient.h"
#include "ops/ops.h"
#include "stopping/outcome.h"

namespace torchqn::detail {

void make_differentiable(BatchResult& result, const BatchFunction& fun, TensorList batch_args,
                         const BatchOptions& options) {
  const Tensor found = result.x;
  if (!at::GradMode::is_enabled() || found.numel() == 0) {
    return;
  }
  const int64_t count = found.size(0);
  const Tensor is_final = at::empty({count}, at::kBool);
  std::ranges::transform(result.status, is_final.mutable_data_ptr<bool>(),
                         [](Status own) { return has_ended(own); });
  // Zero times a failed row's NaN would spoil the gradient of whatever the rows share. So such a
  // row repeats a sound one.
  const Tensor rows = at::arange(count, at::kLong).where(is_final, is_final.to(at::kByte).argmax());
  const bool have_all_ended = is_final.all().item<bool>();
  const auto sound = [&](const Tensor& all) {
    return have_all_ended ? all : all.index_select(0, ops::to_device(rows, all.device()));
  };
  const auto side = [&](const Bound& bound, double none) {
    const c10::IValue& value = bound.value();
    const at::TensorOptions wide = found.options().dtype(ops::wide_dtype(found.device()));
    const Tensor own = value.isTensor()
                           ? value.toTensor().to(wide)
                           : at::full({}, value.isNone() ? none : value.toScalar(), wide);
    return own.expand_as(found).reshape({count, -1});
  };
  const Bounds bounds = options.bounds().value_or(Bounds());
  const Tensor x = sound(found).detach().clone().requires_grad_();
  const auto losses_at = [&](const Tensor& points) {
    const Tensor output = fun(points, c10::fmap(batch_args, sound));
    return output.dim() > 1 ? output.square().flatten(1).sum(1) : output;
  };
  std::tie(result.x, result.fun) =
      with_implicit_gradients({.x = x,
                               .losses = losses_at(x),
                               .losses_at = losses_at,
                               .lower = side(bounds.lower, -INFINITY),
                               .upper = side(bounds.upper, INFINITY),
                               .has_ended = ops::to_device(is_final, found.device()),
                               .found_x = found,
                               .found_losses = result.fun});
}

Tensor differentiable_solution(const MinimizeResult& result) {
  const BatchOfOne one(result);
  BatchResult batch;
  batch.x = one.x;
  batch.fun = one.x.new_full({1}, one.loss);
  batch.status = {result.status};
  make_differentiable(batch, one.fun, {}, one.options);
  return as_point_of(result, batch.x);
}

}  // namespace torchqn::detail
