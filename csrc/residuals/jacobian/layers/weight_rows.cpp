// Row i of a weight's Jacobian is a sum of outer products, one for each unit that serves residual
// i. It can be held in two ways. As factors it takes terms * (height + width) values, and as a
// whole row height * width. A layer of 50 by 50 with 3 terms takes 300 against 2,500, so the
// factors are kept unless they are the larger, or the uses disagree about their shapes, or the
// units land in different places of the weight, as those of an embedding do.
#include "residuals/jacobian/layers/weight_rows.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/view_as_real.h>
#include <ATen/ops/where.h>
#include <ATen/ops/zeros.h>

namespace torchqn::detail {

int64_t WeightRows::expect(const LayerWeight& weight, const Owners& owners) {
  const bool is_first = terms_ == 0;
  is_dense_ |= weight.places.defined() || owners.is_uneven || c10::isComplexType(dtype_at(edge_)) ||
               (!is_first && (weight.height != height_ || weight.width != width_));
  height_ = weight.height;
  width_ = weight.width;
  return std::exchange(terms_, terms_ + owners.terms);
}

void WeightRows::allocate(int64_t rows, at::TensorOptions wide, MemoryLimit& memory) {
  // The sum of many thin terms is smaller than their factors.
  is_dense_ |= terms_ > 1 && terms_ * (height_ + width_) > height_ * width_;
  const int64_t values = size_at(edge_) * (c10::isComplexType(dtype_at(edge_)) ? 2 : 1);
  memory.reserve(static_cast<double>(rows) *
                 static_cast<double>(is_dense_ ? values : terms_ * (height_ + width_)));
  left_ = is_dense_ ? at::zeros({rows + 1, values}, wide)
                    : at::zeros({rows + 1, terms_, height_}, wide);
  right_ = is_dense_ ? Tensor() : at::zeros({rows + 1, terms_, width_}, wide);
}

Tensor WeightRows::widened(const Tensor& factor) const {
  const at::ScalarType wide = left_.scalar_type();
  // A real weight may be multiplied with complex rows.
  return factor.to(left_.device(), factor.is_complex() ? c10::toComplexType(wide) : wide);
}

void WeightRows::add_rows(const Tensor& entries, const Tensor& rows) {
  Tensor real = rows;
  if (rows.is_complex()) {
    real = at::view_as_real(rows.resolve_conj());
    real = c10::isComplexType(dtype_at(edge_)) ? real : real.select(-1, 0);
  }
  real = real.reshape({entries.numel(), -1});
  const Tensor target = left_.view({-1, real.size(1)});
  target.index_add_(0, entries.flatten().to(left_.device()), real);
}

void WeightRows::add(const Colours& colours, const LayerWeight& weight, const Owners& owners,
                     int64_t first_term, const Factors& factors) {
  if (weight.places.defined() || owners.is_uneven) {
    scatter(colours, weight, owners, factors);
    return;
  }
  const int64_t count = colours.entries.size(0);
  const Tensor left =
      owners.arranged(factors.left, colours.first, count, /*is_padded_with_zeros=*/true);
  const Tensor right = factors.right.defined()
                           ? owners.arranged(factors.right, colours.first, count,
                                             /*is_padded_with_zeros=*/false)
                           : Tensor();
  if (is_dense_ && !right.defined()) {
    add_rows(
        colours.entries,
        widened(left.size(1) == 1 ? left
                                  : left.sum(1, /*keepdim=*/true,
                                             c10::promoteTypes(left.scalar_type(), at::kFloat))));
  } else if (is_dense_) {
    if (!waiting_.empty() && waiting_[0].left.size(2) != left.size(2)) {
      flush(colours);
    }
    waiting_.push_back({.left = left, .right = right});
  } else {
    const auto write = [&](const Tensor& all, const Tensor& own) {
      const Tensor target = all.narrow(1, first_term, owners.terms);
      const Tensor real =
          own.is_complex() ? at::view_as_real(own.resolve_conj()).select(-1, 0) : own;
      if (owners.colouring.colours() == 1) {
        target.narrow(0, 0, real.size(0)).copy_(real);
      } else {
        target.index_copy_(0, colours.entries.flatten().to(all.device()), widened(real));
      }
    };
    write(left_, left);
    write(right_, right.defined() ? right : left_.new_ones({left.size(0), owners.terms, 1}));
  }
}

void WeightRows::flush(const Colours& colours) {
  if (waiting_.empty()) {
    return;
  }
  const auto joined = [&](Tensor Factors::* side) {
    std::vector<Tensor> all(waiting_.size());
    std::ranges::transform(waiting_, all.begin(), side);
    return widened(all.size() == 1 ? all[0] : at::cat(all, 1));
  };
  add_rows(colours.entries, joined(&Factors::left).mT().bmm(joined(&Factors::right)));
  waiting_.clear();
}

void WeightRows::scatter(const Colours& colours, const LayerWeight& weight, const Owners& owners,
                         const Factors& factors) {
  const int64_t count = colours.entries.size(0);
  const int64_t values = weight.height * weight.width;
  const Tensor places = owners.places_in(colours.first, count, colours.entries.device());
  Tensor targets =
      at::where(places < 0, left_.size(0) - 1, colours.entries.gather(1, places.clamp_min(0)));
  if (weight.places.defined()) {
    targets = (targets * (size_at(edge_) / values)) + weight.places.to(targets.device());
  }
  const int64_t units = 1 + (kValuesInCache / (count * values));
  for (int64_t first = 0; first < targets.size(1); first += units) {
    const auto own = [&](const Tensor& tensor) { return tensor.slice(1, first, first + units); };
    const Tensor left = widened(own(factors.left));
    add_rows(own(targets), factors.right.defined()
                               ? left.unsqueeze(3) * widened(own(factors.right)).unsqueeze(2)
                               : left);
  }
}

JacobianPart WeightRows::part(int64_t first_row) const {
  if (is_dense_) {
    return JacobianPart::of_matrix(0, first_row, left_.slice(0, 0, -1));
  }
  return {.parameter = 0,
          .first_row = first_row,
          .left = left_.slice(0, 0, -1),
          .right = right_.slice(0, 0, -1)};
}

}  // namespace torchqn::detail
