#include "residuals/jacobian/chain_rule.h"

namespace torchqn::detail {

// Each weight is a parameter, or one of its aliases.
std::vector<JacobianPart> parts_by_parameters(const std::vector<WeightRows>& weights,
                                              int64_t first_row, const Leaves& leaves,
                                              const std::vector<bool>& skipped,
                                              MemoryLimit& /*memory*/,
                                              const std::function<void()>& /*poll*/) {
  std::vector<JacobianPart> parts;
  for (const WeightRows& weight : weights) {
    const size_t parameter = leaves.behind(weight.edge()).at(0);
    if (!skipped[parameter] &&
        std::ranges::count(parts, parameter, &JacobianPart::parameter) == 0) {
      parts.push_back(weight.part(first_row));
      parts.back().parameter = parameter;
    }
  }
  std::ranges::sort(parts, {}, &JacobianPart::parameter);
  return parts;
}

}  // namespace torchqn::detail
