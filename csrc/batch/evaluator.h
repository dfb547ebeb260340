#pragma once

#include <torchqn/minimize_batch.h>

namespace torchqn::detail::batch {

using at::Tensor;

/// The user's function, as a source of losses and gradients for some of the problems.
class Evaluator {
 public:
  struct Result {
    /// In float64.
    Tensor losses;
    /// With a row for each problem.
    Tensor gradients;
    at::ScalarType loss_dtype;
  };

  /// It starts with all the problems.
  Evaluator(const BatchFunction& fun, const Tensor& x0, at::TensorList batch_args);

  /// Cuts the arguments down to these problems.
  void select(const Tensor& problems);

  /// `points` has a row for each selected problem, and the function may keep it. The result is
  /// contiguous, and on the device of `points`.
  [[nodiscard]] Result evaluate(const Tensor& points) const;

 private:
  void check_losses(const Tensor& losses) const;

  const BatchFunction& fun_;
  at::Device device_;
  int64_t batch_size_;
  /// Of the selected rows of x.
  std::vector<int64_t> shape_;
  std::vector<Tensor> whole_;
  std::vector<Tensor> selected_;
};

}  // namespace torchqn::detail::batch
