#include "model/gauss_newton/linearization.h"

#include <ATen/ops/cat.h>

#include <iomanip>

#include "distributed/shared_outcome.h"

namespace torchqn::detail {
namespace {

void check_memory(int64_t rows, int64_t columns, int64_t dense_values, int64_t max_bytes) {
  const auto side = static_cast<double>(std::min(rows, columns));
  // The dense columns are copied once, into the order of the rows.
  const double bytes =
      sizeof(double) * ((3 * side * side) + (2 * static_cast<double>(dense_values)));
  TORCH_CHECK_VALUE(bytes <= static_cast<double>(max_bytes), "a Gauss-Newton step for ", rows,
                    " residuals and ", columns, " parameter values needs ", std::fixed,
                    std::setprecision(0), bytes, " bytes (", std::setprecision(1), bytes / 0x1p30,
                    " GiB), above max_dense_bytes=", max_bytes,
                    ". Use SSBroyden with history_size=100 or LBFGS, or fewer points, or raise "
                    "max_dense_bytes (docs/how_to/memory.md)");
}

}  // namespace

Linearization::Linearization(const Objective& objective, const Point& point, int64_t max_bytes)
    : collectives_(objective.layout().space().collectives()) {
  const VectorSpace& space = objective.layout().space();
  const int64_t ranks = collectives_.size();
  const int64_t columns = space.shape().whole_size;

  // A rank that refuses its own part of the loss must not leave the others waiting.
  SharedOutcome reading(collectives_, "reading the loss as squares", [&] {
    residuals_ = std::make_unique<Residuals>(objective.last_call().loss_graph, objective.layout(),
                                             objective.sign() / static_cast<double>(ranks));
  });
  // Each rank's rows, and whether any has a penalty.
  std::vector<double> facts(ranks + 1);
  facts[collectives_.rank()] = residuals_ ? static_cast<double>(residuals_->values().numel()) : 0;
  facts.back() = residuals_ && residuals_->has_penalty() ? 1 : 0;
  reading.share(space.readback(), [&](Readback& readback) { readback.add_flags(facts); });
  for (int64_t rank = 0; rank < ranks; ++rank) {
    first_rows_.push_back(first_rows_.back() + static_cast<int64_t>(facts[rank]));
  }
  check_memory(all_rows(), columns, 0, max_bytes);
  SharedOutcome(collectives_, "the Jacobian", [&] {
    jacobian_ = std::make_unique<Jacobian>(
        *residuals_,
        [&](int64_t dense_values) { check_memory(all_rows(), columns, dense_values, max_bytes); },
        [&] { objective.closure().poll(); });
  }).share(space.readback(), [](Readback& /*readback*/) {});
  residuals_->release_graph();

  values_ = jacobian_->in_row_order(residuals_->values());
  has_penalty_ = facts.back() != 0;
  slopes_ = has_penalty_ ? summed(residuals_->penalty_slopes()) : residuals_->penalty_slopes();
  curvatures_ =
      has_penalty_ ? summed(residuals_->penalty_curvatures()) : residuals_->penalty_curvatures();
  if (!objective.config().weight_decays.empty()) {
    const Tensor decays = space.new_vector().zero_();
    objective.add_decay(decays, space.new_vector().fill_(0.5));
    const Tensor halves = space.whole(decays);
    curvatures_.add_(halves);
    slopes_.addcmul_(halves, space.whole(point.x));
    has_penalty_ = true;
  }
}

Tensor Linearization::residuals_of(const Objective& objective) const {
  const Tensor values = residuals_->values_of(objective.last_call().loss_graph);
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
