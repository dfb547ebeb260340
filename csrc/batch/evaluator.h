#pragma once

#include <torchqn/minimize_batch.h>

#include "batch/batch_squares.h"

namespace torchqn::detail::batch {

/// The user's function, as a source of losses and derivatives for some of the problems.
class Evaluator {
 public:
  struct Result {
    /// In float64. Those of residuals are left to the round.
    Tensor losses;
    /// With a row for each problem. Those of a fit are left to the round, but for any linear part.
    Tensor gradients;
    at::ScalarType loss_dtype;
    std::optional<BatchSquares> squares = std::nullopt;
  };

  /// It starts with all the problems.
  Evaluator(const BatchFunction& fun, const Tensor& x0, at::TensorList batch_args, bool is_fit);

  /// Cuts the arguments down to these problems.
  void select(const Tensor& problems);

  /// `points` has a row for each selected problem, and the function may keep it. The losses and
  /// the gradients are contiguous, and on the device of `points`.
  [[nodiscard]] Result evaluate(const Tensor& points);
  /// The two halves of that for a fit. The first returns x as the function got it, and its output.
  [[nodiscard]] std::pair<Tensor, Tensor> call(const Tensor& points) const;
  Result with_squares(const Tensor& x, Tensor output, const Tensor& points, bool is_for_errors);
  /// The losses alone, in float64.
  [[nodiscard]] Tensor losses_at(const Tensor& points) const;

  /// How many fits to evaluate at once. On the CPU the function's tensors then
  /// stay in the cache, and the cost of calling it is still small beside its work.
  [[nodiscard]] int64_t chunk_size() const;
  /// Only fits have one.
  [[nodiscard]] const BatchSquareReader& reader() const { return *reader_; }

 private:
  void check_output(const Tensor& output) const;
  [[nodiscard]] Result with_gradients(const Tensor& x, const Tensor& losses,
                                      const Tensor& points) const;

  const BatchFunction& fun_;
  at::Device device_;
  int64_t batch_size_;
  /// Of the selected rows of x.
  std::vector<int64_t> shape_;
  std::vector<Tensor> whole_;
  std::vector<Tensor> selected_;
  /// The most values that one problem is known to have in any tensor.
  int64_t values_of_row_;
  std::unique_ptr<BatchSquareReader> reader_;
};

}  // namespace torchqn::detail::batch
