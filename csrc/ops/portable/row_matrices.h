// The sums of the portable operators.
#pragma once

#include <optional>
#include <vector>

#include "ops/ops.h"

namespace torchqn::ops {

/// max |v|, in the wide dtype.
Tensor largest_magnitude(const Tensor& vector);
/// against'v, v'v and max |v|.
Tensor summary(const Tensor& result, const Tensor& against);

/// The most rows of a matrix whose rows the portable operators take together.
constexpr int64_t kMostMatrixRows = 256;

/// A list of rows that are views of a few matrices, so that a matrix product serves many at once.
/// They are multiplied in the dtype of the vectors, and never copied unless they are narrower.
class RowMatrices {
 public:
  /// Nothing if there are no rows, or one of them is not such a view.
  static std::optional<RowMatrices> of(TensorList rows);

  /// The product of each row with `vector`, in the wide dtype.
  [[nodiscard]] Tensor times(const Tensor& vector) const;
  /// sum += weights' rows, with both in the dtype of the vectors.
  void add_to(const Tensor& sum, const Tensor& weights) const;

 private:
  /// Consecutive rows of the list and of one matrix.
  struct Run {
    size_t matrix;
    int64_t first;
    int64_t count;
  };

  std::vector<Tensor> matrices_;
  std::vector<Run> runs_;
};

}  // namespace torchqn::ops
