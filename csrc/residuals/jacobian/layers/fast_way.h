#pragma once

#include "residuals/jacobian/find_jacobian.h"
#include "residuals/jacobian/layers/one_pass.h"
#include "residuals/jacobian/product_check.h"

namespace torchqn::detail {

/// What the rules and the one pass give.
struct FastWay {
  std::vector<JacobianPart> parts;
  /// For each parameter that they could not serve, the node where they failed. It has no parts.
  std::vector<std::optional<Edge>> obstacles;
  /// Whether that is because the node's units serve several residuals.
  std::vector<bool> is_shared;
  /// The most passes that a block took, and a parameter that they were for.
  int64_t most_passes = 0;
  size_t parameter_of_most = 0;
};

/// `remembered` has an entry for each block, which it brings up to date.
FastWay take_fast_way(const std::vector<Block>& blocks, const std::vector<CheckPass>& checks,
                      const Leaves& leaves, std::vector<JacobianFinder::Remembered>& remembered,
                      MemoryLimit& memory, const std::function<void()>& poll);

}  // namespace torchqn::detail
