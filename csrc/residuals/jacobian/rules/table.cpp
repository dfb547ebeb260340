#include <array>

#include "residuals/jacobian/rules/rules.h"

namespace torchqn::detail {
namespace {

// clang-format off
// NOLINTBEGIN(modernize-use-designated-initializers)
constexpr auto kRules = std::to_array<TableEntry>({
    {"MmBackward0", uses_of_mm},
    {"AddmmBackward0", uses_of_addmm},
});
// NOLINTEND(modernize-use-designated-initializers)
// clang-format on

}  // namespace

const TableEntry* rule_for(const Node& node) {
  const auto* found = std::ranges::find(kRules, node.name(), &TableEntry::node_name);
  return found == kRules.end() ? nullptr : found;
}

}  // namespace torchqn::detail
