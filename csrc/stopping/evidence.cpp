#include "stopping/evidence.h"

#include <ATen/TensorOperators.h>

#include <algorithm>

namespace torchqn::detail {

Tensor Evidence::free_gradient() const {
  const Box* box = objective_.box();
  return box == nullptr ? point_.gradient : box->projected_gradient(point_.x, point_.gradient);
}

double Evidence::first_order_gain() const {
  return objective_.layout().space().largest(point_.x.abs().clamp_min_(1).mul_(free_gradient()));
}

bool Evidence::is_zero_within(double share, double most_size) const {
  const VectorSpace& space = objective_.layout().space();
  const double upper_bound = std::min(point_.magnitude, most_size) * point_.summary.norm() *
                             std::sqrt(static_cast<double>(space.shape().whole_size));
  if (std::abs(point_.value) > share * upper_bound) {
    return false;
  }
  const Tensor sizes = point_.x.abs().clamp_max_(std::min(point_.magnitude, most_size));
  return std::abs(point_.value) <= share * space.dots(sizes, free_gradient().abs()).at(0, 0);
}

double Evidence::inertia() const {
  const VectorSpace& space = objective_.layout().space();
  const Tensor gradient = free_gradient();
  const Tensor ratios = point_.gradient - previous_->gradient;
  return space.largest(ratios.div_(gradient).reciprocal_().masked_fill_(gradient == 0, 0)) /
         static_cast<double>(space.shape().whole_size);
}

}  // namespace torchqn::detail
