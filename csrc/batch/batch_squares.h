#pragma once

#include "inference/fit_errors.h"
#include "residuals/jacobian/columns/column_jacobian.h"
#include "residuals/loss/normalization.h"
#include "residuals/loss/terms.h"
#include "residuals/loss/weighted_squares.h"

namespace torchqn::detail {

/// Each problem's loss as weighted squares with its gradient and its Gauss-Newton matrix. All
/// tensors have a row for each problem, and nothing in a row depends on another.
struct BatchSquares {
  struct Block : ResidualBlock {
    Columns columns = {};
    /// If so, the values are its slopes and the weights its curvatures, which are 2 w r and 2 w.
    bool is_convex_function = false;
    /// A plain penalty is no observation.
    bool is_observed = true;
  };

  std::vector<Block> blocks;
  /// What the blocks leave out of the gradients and of the matrices, or undefined. The second is
  /// from terms that couple their entries.
  Tensor gradients;
  Tensor matrices;
  /// The problems that have Newton's model, all of which is in those two. Undefined if there are
  /// none.
  Tensor is_newtons;
  /// The machine epsilon of the coarsest block.
  double epsilon = 0;
  bool depends_on_x = false;
};

/// Reads the squares from a call of a batch's function, whose graph is whole.
class BatchSquareReader {
 public:
  /// `output` has a loss for each row of `x`, or a row of residuals. It throws if those have no
  /// Gauss-Newton matrix.
  BatchSquares read(const Tensor& x, const Tensor& output, bool needs_robustness = false);

  /// As the first call has shown it. Whether it is chi-square is left to each fit's end.
  [[nodiscard]] const LossMeaning& meaning() const { return meaning_; }
  /// Whether it has terms that couple their entries.
  [[nodiscard]] bool is_coupled() const { return is_coupled_; }

 private:
  class Reading;

  ColumnFinder jacobians_;
  LossMeaning meaning_;
  bool is_coupled_ = false;
  bool is_first_ = true;
};

}  // namespace torchqn::detail
