#pragma once

#include "residuals/graph.h"

namespace torchqn::detail {

/// A node of the graph that squares a tensor, entry by entry.
struct Square {
  /// The tensor that is squared, with its graph.
  Tensor residual;
  /// The node's output.
  Edge edge;
  /// From the gradient of that output to the weight of each entry's square.
  std::function<Tensor(const Tensor&)> weights;
};

/// The topmost squares of a loss. It throws if some parameter reaches the loss by another way.
std::vector<Square> find_squares(const Tensor& loss, const Leaves& leaves);

/// The derivative of the loss by the square of each residual entry, whatever sums, means, factors
/// and monotone functions lie between. Each is in the shape of its residual.
std::vector<Tensor> weights_of(const std::vector<Square>& squares, const Tensor& loss);

/// Whether each entry of a residual is a multiple of a parameter's entry of its own, plus a
/// constant. Its Gauss-Newton matrix is then diagonal.
bool is_penalty(const Tensor& residual, const Leaves& leaves);

/// Throws the error for a loss that is not a sum of squares.
[[noreturn]] void refuse_loss(const std::string& cause);

}  // namespace torchqn::detail
