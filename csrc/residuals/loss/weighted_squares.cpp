#include "residuals/loss/weighted_squares.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>

namespace torchqn::detail {

ResidualBlock ResidualBlock::arranged(const std::function<Tensor(const Tensor&)>& function) const {
  ResidualBlock other = *this;
  for (Tensor* own : {&other.values, &other.weighting.weights, &other.weighting.curvature_ratios,
                      &other.weighting.nominal_weights}) {
    *own = own->defined() ? function(*own) : *own;
  }
  return other;
}

WeightedSquares WeightedSquares::of(const std::vector<ResidualBlock>& blocks, const Tensor& none,
                                    double factor) {
  // One tensor of each block, or ones where that is undefined.
  const auto joined = [&](const auto& tensor_of) {
    std::vector<Tensor> parts;
    for (const ResidualBlock& block : blocks) {
      const Tensor own = tensor_of(block.values, block.weighting);
      parts.push_back(own.defined() ? own.to(none.options()) : none.new_ones(block.values.sizes()));
    }
    return parts.empty() ? none : at::cat(parts, -1);
  };
  const Tensor weights = joined([](const Tensor&, const Weighting& own) { return own.weights; });
  WeightedSquares squares = {.root_weights = (factor == 1 ? weights : weights * factor).sqrt_(),
                             .values = {}};
  squares.values = joined([](const Tensor& values, const Weighting&) {
                     return values;
                   }).mul_(squares.root_weights);
  if (std::ranges::any_of(blocks, [](const ResidualBlock& own) {
        return own.weighting.curvature_ratios.defined();
      })) {
    squares.curvature_ratios =
        joined([](const Tensor&, const Weighting& own) { return own.curvature_ratios; });
    squares.nominal_ratios = joined([](const Tensor&, const Weighting& own) {
      return own.nominal_weights.defined()
                 ? at::where(own.weights != 0, own.nominal_weights / own.weights, 1.0)
                 : Tensor();
    });
  }
  return squares;
}

}  // namespace torchqn::detail
