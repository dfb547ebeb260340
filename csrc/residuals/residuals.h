#pragma once

#include "objective/closure.h"
#include "residuals/graph.h"

namespace torchqn::detail {

/// A loss at one point as r'r plus a diagonal penalty, which has the loss's gradient there. Its
/// vectors are flat, and in the wide dtype.
class Residuals {
 public:
  /// From a call of the closure whose graph is still whole. The loss is multiplied by `factor`. It
  /// throws if that is no sum of squares.
  Residuals(const Closure::LossGraph& graph, const Layout& layout, double factor);

  [[nodiscard]] const Leaves& leaves() const { return leaves_; }
  /// The tensors that are squared, with their graph, until `release_graph`.
  [[nodiscard]] const std::vector<Tensor>& blocks() const { return blocks_; }
  void release_graph() { blocks_.clear(); }

  /// r is the blocks, end to end, times these roots of their weights.
  [[nodiscard]] const Tensor& root_weights() const { return root_weights_; }
  [[nodiscard]] const Tensor& values() const { return values_; }
  /// r at another point, under the same weights. Undefined if its squares have other shapes.
  [[nodiscard]] Tensor values_of(const Closure::LossGraph& graph) const;

  /// The penalty changes by 2 q'd + d'Dd over a step d. These are q and the diagonal of D.
  [[nodiscard]] const Tensor& penalty_slopes() const { return penalty_slopes_; }
  [[nodiscard]] const Tensor& penalty_curvatures() const { return penalty_curvatures_; }
  [[nodiscard]] bool has_penalty() const { return has_penalty_; }

 private:
  void add_penalty(const Tensor& residual, const Tensor& weights);
  [[nodiscard]] Tensor joined(TensorList tensors) const;

  Leaves leaves_;
  std::vector<Tensor> blocks_;
  /// For each square, its number of entries, and whether it is among the blocks.
  std::vector<std::pair<int64_t, bool>> terms_;
  Tensor root_weights_;
  Tensor values_;
  Tensor penalty_slopes_;
  Tensor penalty_curvatures_;
  bool has_penalty_ = false;
};

}  // namespace torchqn::detail
