// A model usually keeps the problems along one dimension of its tensors, and then a problem's row
// is a view. A boolean mask flattens them, and leaves each problem another number of entries. Those
// are sorted by their problems, and the shorter rows are padded with zeros, which add nothing to
// any sum.
#include "residuals/jacobian/columns/arrangement.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/ones_like.h>
#include <ATen/ops/searchsorted.h>
#include <ATen/ops/where.h>
#include <c10/util/accumulate.h>

namespace torchqn::detail {

Arrangement::Arrangement(at::IntArrayRef shape, int64_t problems, std::optional<int64_t> dimension)
    : shape_(shape.vec()),
      problems_(problems),
      length_(c10::multiply_integers(shape) / problems),
      dimension_(dimension) {}

Arrangement::Arrangement(const Tensor& problem_of_entry, int64_t problems)
    : shape_(problem_of_entry.sizes().vec()), problems_(problems) {
  const auto [sorted, order] =
      problem_of_entry.flatten().sort(/*stable=*/true, 0, /*descending=*/false);
  const Tensor starts = at::searchsorted(sorted, at::arange(problems + 1, sorted.options()));
  length_ = std::max<int64_t>(1, starts.diff().max().item<int64_t>());
  const Tensor ranks = starts.slice(0, 0, -1).unsqueeze(1) + at::arange(length_, sorted.options());
  places_ = at::where(ranks < starts.slice(0, 1).unsqueeze(1),
                      order.take(ranks.clamp_max(problem_of_entry.numel() - 1)),
                      problem_of_entry.numel());
}

// The response to seeds 1, 2, 3 and so on, over that to ones, is each entry's problem plus 1.
Arrangement Arrangement::by_response(const std::function<Tensor(const Tensor&)>& response,
                                     int64_t problems, const at::TensorOptions& options) {
  const Tensor numbers = at::arange(1, problems + 1, options);
  return {(response(numbers) / response(at::ones_like(numbers)))
                  .nan_to_num(0, 0, 0)
                  .round()
                  .to(at::kLong) -
              1,
          problems};
}

Tensor Arrangement::rows_of(const Tensor& entries) const {
  const Tensor whole = entries.expand(shape_);
  if (is_scattered()) {
    return at::cat({whole.flatten(), whole.new_zeros({1})}).take(places_);
  }
  const int64_t dimension = dimension_.value_or(0);
  return (dimension > 0 ? whole.movedim(dimension, 0) : whole).reshape({problems_, length_});
}

Tensor Arrangement::entries_of(const Tensor& rows) const {
  if (is_scattered()) {
    const int64_t count = c10::multiply_integers(shape_);
    return rows.new_zeros({count + 1}).put_(places_, rows).narrow(0, 0, count).view(shape_);
  }
  const int64_t dimension = dimension_.value_or(0);
  if (dimension == 0) {
    return rows.reshape(shape_);
  }
  std::vector<int64_t> moved = shape_;
  std::rotate(moved.begin(), moved.begin() + dimension, moved.begin() + dimension + 1);
  return rows.reshape(moved).movedim(0, dimension);
}

}  // namespace torchqn::detail
