// The small algebra of L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995), free of torch. W has the rows of
// the history, and B = I / gamma - W' K^-1 W.
#pragma once

#include "model/algebra/gram.h"

namespace torchqn::detail {

/// The factors of a matrix over the rows of a history that is negative definite over the y and has
/// a positive definite rest. Taken in that order, it needs no pivoting.
class SaddleFactors {
 public:
  /// Of K / gamma - `free`, or if that is null, of K / gamma.
  SaddleFactors(const Gram& gram, double gamma, const Gram* free);

  [[nodiscard]] std::vector<double> solve(std::span<const double> vector) const;

 private:
  [[nodiscard]] int64_t row_at(int64_t place) const {
    return place < order_ / 2 ? Gram::y(place) : Gram::s(place - (order_ / 2));
  }

  int64_t order_;
  /// L of L D L' by rows, with 1 / D on its diagonal.
  std::vector<double> factors_;
};

/// The model along the projected path x - t g, which bends where a variable stops on its bound.
class CauchyPath {
 public:
  /// `free` is W W' over the free variables, `products` W g and `squares` g'g over the same.
  CauchyPath(const Gram& gram, double gamma, Gram free, std::vector<double> products,
             double squares);

  /// The t of the model's minimum, if the path went straight on from its last bend.
  [[nodiscard]] double minimum() const;
  /// Stops a variable, given its gradient and its entries of the rows.
  void bend(double time, double gradient, std::span<const double> column);

  /// The move of the variables that are still free to the model's minimum over them, as the
  /// coefficients of the gradient and the rows.
  [[nodiscard]] std::vector<double> step() const;

 private:
  const Gram& gram_;
  double gamma_;
  SaddleFactors middle_;
  Gram free_;
  std::vector<double> of_gradient_;
  /// W times the moves of the variables that have stopped.
  std::vector<double> of_stopped_;
  double first_squares_;
  double squares_;
  double time_ = 0;
};

}  // namespace torchqn::detail
