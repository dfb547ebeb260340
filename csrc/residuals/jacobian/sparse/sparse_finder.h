#pragma once

#include "graph/leaves.h"
#include "residuals/jacobian/forms/sparse_jacobian.h"
#include "residuals/jacobian/memory_limit.h"
#include "residuals/jacobian/sparse/colour_plan.h"

namespace torchqn::detail {

/// Finds sparse Jacobians. It remembers the pattern until that fails its check, and remembers that
/// there is none until the graph changes.
class SparseFinder {
 public:
  struct Request {
    /// With their graph.
    TensorList blocks;
    /// One for each row, in the wide dtype.
    Tensor factors;
    const Leaves& leaves;
    MemoryLimit memory;
    std::function<void()> poll;
    /// Whether to find it even if it is nearly dense.
    bool is_required;
  };
  /// Null if J is not sparse enough to gain by it, or does not fit, or fails its check.
  std::shared_ptr<const SparseJacobian> find(const Request& request);

 private:
  std::optional<ColourPlan> plan_;
  /// The coarsest rounding in the graph.
  double epsilon_ = 0;
  /// Of the last graph that had no sparse Jacobian, or 0.
  size_t dense_nodes_ = 0;
};

}  // namespace torchqn::detail
