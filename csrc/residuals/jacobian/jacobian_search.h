#pragma once

#include <limits>

#include "residuals/jacobian/find_jacobian.h"

namespace torchqn::detail {

/// Up to this many, each block gets passes of its own.
constexpr size_t kFewBlocks = 16;
constexpr int64_t kAnyPasses = std::numeric_limits<int64_t>::max();

/// The rows of J, in any number of passes. It throws if they do not fit in the memory.
FoundJacobian search_rows(const RowSource& source, const Leaves& leaves, MemoryLimit memory,
                          const std::function<void()>& poll,
                          std::vector<JacobianFinder::Remembered>& remembered);

/// The rows if they fit and take at most so many passes, and otherwise the products. Empty if the
/// graph cannot give those.
std::optional<FoundJacobian> search_rows_or_products(
    const RowSource& source, const Leaves& leaves, MemoryLimit memory,
    const std::function<void()>& poll, int64_t most_passes,
    std::vector<JacobianFinder::Remembered>& remembered);

}  // namespace torchqn::detail
