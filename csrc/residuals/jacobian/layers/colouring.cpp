#include "residuals/jacobian/layers/colouring.h"

#include <ATen/ops/arange.h>
#include <c10/util/accumulate.h>

namespace torchqn::detail {

Tensor Division::entries(int64_t first, int64_t count, int64_t size, at::Device device) const {
  const auto options = at::TensorOptions(at::kLong).device(device);
  const Tensor set = at::arange(first, first + count, options).unsqueeze(1);
  const Tensor starts = set.floor_divide(inner).mul_(length * inner).add_(set.remainder(inner));
  return starts.add(at::arange(length, options), inner).clamp_max_(size);
}

std::vector<Division> divisions_of(at::IntArrayRef shape, const std::vector<int64_t>& units) {
  const int64_t size = c10::multiply_integers(shape);
  std::vector<Division> found;
  const auto add = [&](int64_t outer, int64_t inner) {
    const Division own = {
        .outer = outer, .length = (size + (outer * inner) - 1) / (outer * inner), .inner = inner};
    if (own.sets() <= size && std::ranges::count(found, own) == 0) {
      found.push_back(own);
    }
  };
  add(1, 1);
  for (size_t begin = 0; begin < shape.size(); ++begin) {
    for (size_t end = begin + 1; end <= shape.size(); ++end) {
      add(c10::multiply_integers(shape.slice(0, begin)), c10::multiply_integers(shape.slice(end)));
    }
  }
  for (const int64_t length : units) {
    if (size % length == 0) {
      const int64_t sets = size / length;
      for (const int64_t inner : {sets, int64_t{1}, shape.empty() ? 1 : shape.back()}) {
        if (sets % inner == 0) {
          add(sets / inner, inner);
        }
      }
    }
  }
  for (const int64_t stride : {2, 3, 5}) {
    add(1, stride);
  }
  std::ranges::stable_sort(found, {}, &Division::sets);
  return found;
}

}  // namespace torchqn::detail
