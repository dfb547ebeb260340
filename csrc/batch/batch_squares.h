#pragma once

#include "residuals/jacobian/columns/column_jacobian.h"
#include "residuals/loss/observations.h"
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
    /// The steps take a plain penalty for no observation. Error bars go by the values instead.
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
  /// Whether some term is not quadratic in the model's outputs, and whether one couples its
  /// entries.
  bool is_likelihood = false;
  bool is_coupled = false;
  PossiblePenalties possible_penalties;
  /// Only a reading for error bars has any.
  Precisions precisions;
};

/// Reads the squares from a call of a batch's function, whose graph is whole.
class BatchSquareReader {
 public:
  /// `output` has a loss for each row of `x`, or a row of residuals. It throws if those have no
  /// Gauss-Newton matrix.
  BatchSquares read(const Tensor& x, const Tensor& output, bool is_for_errors = false);

  /// Whether the first call has shown squares with constant weights, and nothing that may be a
  /// penalty.
  [[nodiscard]] bool has_plain_squares() const { return has_plain_squares_; }
  /// Whether the function returns the residuals themselves.
  [[nodiscard]] bool has_residuals() const { return has_residuals_; }

 private:
  class Reading;

  ColumnFinder jacobians_;
  bool has_plain_squares_ = false;
  bool has_residuals_ = false;
  bool is_first_ = true;
};

}  // namespace torchqn::detail
