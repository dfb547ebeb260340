#pragma once

#include "model/gauss_newton/linearized_loss.h"
#include "model/gauss_newton/sparse/sparse_system.h"
#include "model/model.h"

namespace torchqn::detail {

/// The sum of squares that the rounding of the parameters can explain.
double rounding_of_squares(const LinearizedLoss& loss);

/// The undamped model of a fit whose Jacobian is sparse. It says what a FitAnalysis says of a small
/// one. Its tensors are on the host in float64.
class SparseFit {
 public:
  /// The rows of J are multiplied by `row_factors`, unless that is undefined. It holds the values
  /// that are coarser than `epsilon` too.
  explicit SparseFit(const LinearizedLoss& loss, const Tensor& row_factors = {},
                     double epsilon = 1);

  /// Empty if the step to it cannot be found. Directions that nothing determines do no harm.
  std::optional<FitMinimum> minimum();

  /// J'J + D, with a 1 on the diagonal for a value that does not move.
  SparseSystem& system() { return system_; }
  [[nodiscard]] const Tensor& is_moving() const { return is_moving_; }
  /// Without matrices. The system must have its factors.
  FitAnalysis analysis();

 private:
  LinearFits fits_;
  SparseJacobian jacobian_;
  Tensor is_moving_;
  /// Half the gradient.
  Tensor slopes_;
  SparseSystem system_;
};

}  // namespace torchqn::detail
