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
  bool is_norm = false;
};

struct SquareSearch {
  const Leaves& leaves;
  /// Two factors with equal values may still be different functions. Only a pass through each can
  /// tell, which is not worth it for a mere guess at a correction.
  bool compares_gradients = true;
  /// The number of independent losses in the tensor.
  int64_t problems = 1;
  /// Only error bars need the second derivatives of a robust loss.
  bool needs_robustness = true;
  /// Whether a weight that depends on the parameters goes into its residual.
  bool takes_trained_weights = true;
};

/// The topmost squares behind a tensor. Empty if some parameter reaches it by another way.
std::optional<std::vector<Square>> squares_behind(const Edge& root, const SquareSearch& search);

/// Whether a tensor is a constant multiple of norms or complex moduli. As a residual it would hide
/// the entries behind it, and have a kink at the solution.
bool is_modulus(const Tensor& tensor);

/// The refusal of a loss that is smooth, and so can have Newton's steps if its values are few.
struct NeedsNewton : c10::ValueError {
  using c10::ValueError::ValueError;
};

/// Throw the error for a loss that has no Gauss-Newton matrix.
[[noreturn]] void refuse_loss(const std::string& cause);
[[noreturn]] void refuse_unless_few(const std::string& cause);
[[noreturn]] void refuse_rough(const std::string& operation);
[[noreturn]] void refuse_concave(const std::string& operation);
[[noreturn]] void refuse_kink(const std::string& operation, const std::string& term = "a term");
/// It returns unless the error is torch's complaint that there is no second derivative.
void refuse_missing_derivative(const std::exception& error, const std::string& operation);

}  // namespace torchqn::detail
