#include "model/gauss_newton/linearization.h"

namespace torchqn::detail {

Linearization::Linearization(const VectorSpace& space, Tensor residuals,
                             std::shared_ptr<const Jacobian> jacobian,
                             std::optional<Penalty> penalty, const std::vector<int64_t>& rows)
    : space_(space),
      residuals_(std::move(residuals)),
      jacobian_(std::move(jacobian)),
      has_penalty_(penalty.has_value()) {
  if (penalty) {
    penalty_ = std::move(*penalty);
  } else {
    penalty_.slopes = penalty_.curvatures = residuals_.new_zeros({jacobian_->columns()});
  }
  for (const int64_t count : rows.empty() ? std::vector{jacobian_->rows()} : rows) {
    first_rows_.push_back(first_rows_.back() + count);
    most_rows_ = std::max(most_rows_, count);
  }
}

Linearization Linearization::with_fixed(const Tensor& is_fixed, const Tensor& offset_image) const {
  const Tensor is_free = is_fixed.logical_not().to(residuals_.options());
  Linearization rest = *this;
  rest.residuals_ = residuals_.add(offset_image);
  rest.jacobian_ = jacobian_->with_column_scales(is_free);
  rest.penalty_ = {.slopes = penalty_.slopes.mul(is_free),
                   .curvatures = penalty_.curvatures.mul(is_free)};
  return rest;
}

Linearization Linearization::with_penalty(Penalty penalty) const {
  Linearization other = *this;
  other.penalty_ = std::move(penalty);
  other.has_penalty_ = true;
  return other;
}

double Linearization::agreed(const Tensor& scalar) const {
  double value = 0;
  space_.readback().add(scalar.to(residuals_.options()), &value, Merge::Max).fetch();
  return value;
}

Tensor Linearization::summed(Tensor values) const {
  space_.collectives().all_reduce(values);
  return values;
}

Tensor Linearization::gathered(const Tensor& rows) const {
  if (!space_.collectives().is_distributed()) {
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
  const int64_t rank = space_.collectives().rank();
  return all.slice(0, first_rows_[rank], first_rows_[rank + 1]);
}

}  // namespace torchqn::detail
