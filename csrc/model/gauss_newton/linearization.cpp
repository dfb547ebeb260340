#include "model/gauss_newton/linearization.h"

#include <ATen/ops/cat.h>

#include "distributed/shared_outcome.h"
#include "model/gauss_newton/normal_matrices.h"
#include "objective/autograd_graph.h"

namespace torchqn::detail {

Linearization::Linearization(const Objective& objective, const Point& point, int64_t max_bytes)
    : collectives_(objective.layout().space().collectives()) {
  const VectorSpace& space = objective.layout().space();
  const int64_t ranks = collectives_.size();
  const int64_t columns = space.shape().whole_size;

  const Closure::LossGraph& graph = objective.last_call().loss_graph;
  const HookPause pause(graph.has_hooks ? graph.loss : Tensor());

  // A rank that refuses its own part of the loss must not leave the others waiting.
  SharedOutcome reading(collectives_, "reading the loss as squares", [&] {
    residuals_ = std::make_unique<Residuals>(graph, objective.layout(),
                                             objective.sign() / static_cast<double>(ranks));
  });
  // Each rank's rows, whether any has a robust loss, and whether any has a penalty.
  std::vector<double> facts(ranks + 2);
  facts[ranks] = residuals_ && residuals_->curvature_ratios().defined() ? 1 : 0;
  facts[collectives_.rank()] = residuals_ ? static_cast<double>(residuals_->values().numel()) : 0;
  facts.back() = residuals_ && residuals_->has_penalty() ? 1 : 0;
  reading.share(space.readback(), [&](Readback& readback) { readback.add_flags(facts); });
  for (int64_t rank = 0; rank < ranks; ++rank) {
    first_rows_.push_back(first_rows_.back() + static_cast<int64_t>(facts[rank]));
  }
  is_robust_ = facts[ranks] != 0;
  MemoryLimit memory(all_rows(), columns, max_bytes);
  memory.reserve(values_in_blocks(all_rows(), columns, space.device()));
  SharedOutcome(collectives_, "the Jacobian", [&] {
    jacobian_ =
        std::make_unique<Jacobian>(*residuals_, memory, [&] { objective.closure().poll(); });
  }).share(space.readback(), [](Readback& /*readback*/) {});
  residuals_->release_graph();

  values_ = jacobian_->in_row_order(residuals_->values());
  point_ = space.whole(point.x).clone();
  has_penalty_ = facts.back() != 0;
  slopes_ = has_penalty_ ? summed(residuals_->penalty_slopes()) : residuals_->penalty_slopes();
  curvatures_ =
      has_penalty_ ? summed(residuals_->penalty_curvatures()) : residuals_->penalty_curvatures();
  if (!objective.config().weight_decays.empty()) {
    const Tensor decays = space.new_vector().zero_();
    objective.add_decay(decays, space.new_vector().fill_(0.5));
    const Tensor halves = space.whole(decays);
    curvatures_.add_(halves);
    slopes_.addcmul_(halves, point_);
    has_penalty_ = true;
  }
}

Tensor Linearization::residuals_of(const Objective& objective) const {
  Tensor values;
  SharedOutcome(collectives_, "reading the loss as squares", [&] {
    values = residuals_->values_of(objective.last_call().loss_graph);
  }).share(layout().space().readback(), [](Readback& /*readback*/) {});
  return values.defined() ? jacobian_->in_row_order(values) : values;
}

Tensor Linearization::summed(Tensor values) const {
  collectives_.all_reduce(values);
  return values;
}

Tensor Linearization::gathered(const Tensor& rows) const {
  if (!collectives_.is_distributed()) {
    return rows;
  }
  std::vector<int64_t> shape = rows.sizes().vec();
  shape[0] = all_rows();
  // Each rank fills its own rows, so the sum is exact, whatever their numbers.
  const Tensor all = rows.new_zeros(shape);
  own_rows(all).copy_(rows);
  return summed(all);
}

Tensor Linearization::own_rows(const Tensor& all) const {
  const int64_t rank = collectives_.rank();
  return all.slice(0, first_rows_[rank], first_rows_[rank + 1]);
}

}  // namespace torchqn::detail
