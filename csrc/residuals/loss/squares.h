#pragma once

#include "graph/leaves.h"

namespace torchqn::detail {

/// A node of the graph that squares a tensor, entry by entry.
struct Square {
  /// The tensor that is squared, with its graph.
  Tensor residual;
  /// The node's output.
  Edge edge;
  /// From the gradient of that output to the weight of each entry's square.
  std::function<Tensor(const Tensor&)> weights;
  /// For Huber's loss, the size of residual beyond which it is linear.
  std::optional<double> linear_beyond = std::nullopt;
  /// For norms, each entry's share of its squared norm. Undefined if there is only one norm.
  Tensor shares = {};
};

/// The topmost squares of a loss. It throws if some parameter reaches the loss by another way.
std::vector<Square> find_squares(const Tensor& loss, const Leaves& leaves);

/// Whether a tensor is a constant multiple of norms or complex moduli. As a residual it would hide
/// the entries behind it, and have a kink at the solution.
bool is_modulus(const Tensor& tensor);

/// Throws the error for a loss that is not a sum of squares.
[[noreturn]] void refuse_loss(const std::string& cause);

}  // namespace torchqn::detail
