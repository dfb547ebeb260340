#pragma once

#include <map>

#include "distributed/readback.h"
#include "residuals/jacobian/forms/factored_jacobian.h"

namespace torchqn::detail {

/// Makes one term of any two whose left or right factors are parallel in every row, to within some
/// roundings of `epsilon`. It leaves alone a part that is too small for that to pay.
///
/// Each derivative by the inputs uses a layer again, and some of those uses repeat a factor. A
/// Laplacian in the plane has six terms and needs four, and the products of rows cost the square of
/// that number.
class ParallelTerms {
 public:
  /// It has `readback` fetch what a few rows of each part show.
  ParallelTerms(const std::vector<JacobianPart>& parts, double epsilon, Readback& readback);
  /// For the same parts, once that has been fetched.
  void merge(std::vector<JacobianPart>& parts) const;

 private:
  double tolerance_;
  /// For some parts: on the left and then on the right, whether each pair of terms looks parallel.
  std::map<size_t, std::vector<double>> are_likely_;
};

}  // namespace torchqn::detail
