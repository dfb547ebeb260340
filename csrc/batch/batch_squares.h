#pragma once

#include "residuals/jacobian/columns/column_jacobian.h"
#include "residuals/loss/normalization.h"
#include "residuals/loss/terms.h"

namespace torchqn::detail {

/// Each problem's loss as weighted squares with its gradient and its Gauss-Newton matrix. All
/// tensors have a row for each problem, and nothing in a row depends on another.
struct BatchSquares {
  struct Block {
    /// The block adds the sum of w r^2 to the loss. For a convex function these are its slopes and
    /// its curvatures instead, which are 2 w r and 2 w. Undefined weights are 1.
    Tensor values;
    Tensor weights = {};
    bool is_convex_function = false;
    /// A plain penalty is no observation.
    bool is_observed = true;
    Columns columns = {};
    /// As in Weighting, for a robust loss whose error bars are wanted.
    Tensor curvature_ratios = {};
    Tensor nominal_weights = {};
  };

  std::vector<Block> blocks;
  /// What the blocks leave out of the gradients and of the matrices, or undefined. The second is
  /// from terms that couple their entries.
  Tensor gradients;
  Tensor matrices;
  /// The machine epsilon of the coarsest block.
  double epsilon = 0;
  bool depends_on_x = false;
};

/// What the error bars need to know of a batch's loss.
struct LossKind {
  Normalization normalization;
  bool is_likelihood = false;
  bool may_be_robust = false;
  bool is_coupled = false;
  double epsilon = 0;
};

/// Reads the squares from a call of a batch's function, whose graph is whole.
class BatchSquareReader {
 public:
  /// `output` has a loss for each row of `x`, or a row of residuals. It throws if those have no
  /// Gauss-Newton matrix.
  BatchSquares read(const Tensor& x, const Tensor& output, bool needs_robustness = false);

  /// As the first call has shown it.
  [[nodiscard]] const LossKind& kind() const { return kind_; }

 private:
  class Reading;

  ColumnFinder jacobians_;
  LossKind kind_;
  bool is_first_ = true;
};

}  // namespace torchqn::detail
