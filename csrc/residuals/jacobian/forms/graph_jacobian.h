#pragma once

#include "graph/leaves.h"
#include "residuals/jacobian/jacobian.h"

namespace torchqn::detail {

/// A Jacobian that is never formed. J'w is a backward pass, and Jv is one through
/// the graph of J'w, which is linear in w. They hold only while the parameters stay where they are.
class GraphJacobian final : public Jacobian {
 public:
  /// `residuals` is one vector with its graph. `factors` multiply the rows, and `held` is as in
  /// RowSource. Null if the graph has no second derivative, or a wrong one.
  static std::shared_ptr<const GraphJacobian> of(const Tensor& residuals, const Tensor& factors,
                                                 const Tensor& held, const Leaves& leaves,
                                                 double epsilon);

  GraphJacobian(Tensor residuals, Tensor factors, const Tensor& held, Leaves leaves);

  [[nodiscard]] Tensor times(const Tensor& vector) const override;
  [[nodiscard]] Tensor transposed_times(const Tensor& vector) const override;
  [[nodiscard]] std::shared_ptr<const Jacobian> with_column_scales(
      const Tensor& scales) const override;
  /// Jv without the factors and the scales. It lets NaN pass.
  [[nodiscard]] Tensor tangent(const Tensor& vector) const;

 private:
  /// seed' times the residuals' Jacobian, for all parameters end to end.
  [[nodiscard]] Tensor gradient(const Tensor& seed, bool create_graph) const;

  Leaves leaves_;
  Tensor residuals_;
  Tensor factors_;
  /// They are 0 for the values that are held.
  Tensor column_scales_;
  std::vector<Edge> hooked_nodes_;
  /// w, and J'w with its graph.
  Tensor weights_;
  Tensor weighted_rows_;
};

}  // namespace torchqn::detail
