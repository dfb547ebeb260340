#include "batch/some_fits.h"

#include <ATen/ops/arange.h>

#include "ops/ops.h"

namespace torchqn::detail::batch {

SomeFits::SomeFits(const BatchState& state, Evaluator& evaluator, bool has_fixed_shapes,
                   Tensor problems)
    : state_(state),
      has_fixed_shapes_(has_fixed_shapes),
      problems_(std::move(problems)),
      places_(ops::to_device(problems_, state.device())) {
  points = read(state.results().points);
  lower = read(state.lower());
  upper = read(state.upper());
  evaluator.select(has_fixed_shapes ? at::arange(state.count(), at::kLong) : problems_);
}

void SomeFits::write(const Tensor& all, const Tensor& own) const {
  all.index_copy_(0, places_, ops::to_device(own.to(all.scalar_type()), state_.device()));
}

Tensor SomeFits::own_rows(const Tensor& rows) const {
  return wide_on_host(
      has_fixed_shapes_ ? rows.index_select(0, ops::to_device(problems_, rows.device())) : rows);
}

Tensor SomeFits::as_selected(const Tensor& own) const {
  const Tensor given = ops::to_device(own.to(state_.dtype()), state_.device());
  return has_fixed_shapes_ ? state_.results().points.index_copy(0, places_, given).contiguous()
                           : given.clone();
}

LinearizedFits SomeFits::linearized(const Evaluator::Result& evaluation) const {
  return LinearizedFits::of(
      evaluation, [this](const Tensor& rows) { return own_rows(rows); }, points, lower, upper,
      state_.epsilon());
}

}  // namespace torchqn::detail::batch
