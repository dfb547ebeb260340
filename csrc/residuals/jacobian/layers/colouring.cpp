// Residuals that share no unit can share a backward pass, as columns that share no row do in
// Curtis, Powell and Reid (1974). The pattern is not known here, so a few regular colourings are
// tried in turn. For a network with outputs [points, 2], the colours are the two outputs: outer =
// 1, length = points and inner = 2. For a second difference along a line, they are every third
// entry.
#include "residuals/jacobian/layers/colouring.h"

#include <ATen/ops/arange.h>
#include <c10/util/accumulate.h>

namespace torchqn::detail {

Tensor Colouring::entries(int64_t first, int64_t count, int64_t size, at::Device device) const {
  const auto options = at::TensorOptions(at::kLong).device(device);
  const Tensor colour = at::arange(first, first + count, options).unsqueeze(1);
  const Tensor starts =
      colour.floor_divide(inner).mul_(length * inner).add_(colour.remainder(inner));
  return starts.add(at::arange(length, options), inner).clamp_max_(size);
}

std::vector<Colouring> colourings_of(at::IntArrayRef shape, const std::vector<int64_t>& units) {
  const int64_t size = c10::multiply_integers(shape);
  std::vector<Colouring> found;
  const auto add = [&](int64_t outer, int64_t inner) {
    const Colouring own = {
        .outer = outer, .length = (size + (outer * inner) - 1) / (outer * inner), .inner = inner};
    if (own.colours() <= size && std::ranges::count(found, own) == 0) {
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
      const int64_t colours = size / length;
      for (const int64_t inner : {colours, int64_t{1}, shape.empty() ? 1 : shape.back()}) {
        if (colours % inner == 0) {
          add(colours / inner, inner);
        }
      }
    }
  }
  for (const int64_t stride : {2, 3, 5}) {
    add(1, stride);
  }
  std::ranges::stable_sort(found, {}, &Colouring::colours);
  return found;
}

}  // namespace torchqn::detail
