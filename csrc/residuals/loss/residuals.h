#pragma once

#include "objective/loss_graph.h"
#include "residuals/loss/convex_term.h"
#include "residuals/loss/normalization.h"
#include "residuals/loss/observations.h"

namespace torchqn::detail {

/// A loss at one point as r'r plus a diagonal penalty, which has the loss's gradient there. Its
/// vectors are flat, and in the wide dtype.
class Residuals {
 public:
  /// From a call of the closure whose graph is still whole. The loss is multiplied by `factor`. It
  /// throws if that has no Gauss-Newton matrix.
  Residuals(const LossGraph& graph, const Layout& layout, double factor);

  [[nodiscard]] const Leaves& leaves() const { return leaves_; }
  /// The tensors that are squared, with their graph, until `release_graph`.
  [[nodiscard]] const std::vector<Tensor>& blocks() const { return blocks_; }
  void release_graph() { blocks_.clear(); }

  [[nodiscard]] const WeightedSquares& weighted() const { return squares_; }
  [[nodiscard]] const Tensor& values() const { return squares_.values; }
  /// r at another point, under the same weights. Undefined if its squares have other shapes.
  [[nodiscard]] Tensor values_of(const LossGraph& graph) const;

  /// The number of direct measurements of parameters, and the sum of their squares. Those are no
  /// part of r.
  [[nodiscard]] Tensor measurements() const;
  [[nodiscard]] const PossiblePenalties& possible_penalties() const { return possible_penalties_; }
  /// On the host: those of SquareSum, then the loss, and then the sum of all squares, with the
  /// penalty's.
  [[nodiscard]] Tensor sums(const Tensor& is_observed) const;
  [[nodiscard]] Tensor precision_sums() const { return precisions_.sums(1, std::abs(factor_))[0]; }
  [[nodiscard]] bool has_constant_weights() const { return has_constant_weights_; }
  /// Of all parameters' values, those that must stay where they are. Undefined if there are none.
  [[nodiscard]] const Tensor& held() const { return held_; }
  /// The first term that is not quadratic in the model's outputs, by its topmost operation, or an
  /// empty string. A loss with such a term is taken as a negative log-likelihood.
  [[nodiscard]] const std::string& likelihood() const { return likelihood_; }
  [[nodiscard]] const Normalization& normalization() const { return normalization_; }
  /// Undefined unless the loss has Newton's model. It is then half of the Hessian, q is half of the
  /// gradient, and r has a zero for each value and then the root of the loss's size.
  [[nodiscard]] const Tensor& newton_matrix() const { return newton_matrix_; }
  /// Whether the closure has returned them all as they are, so that they can be read without a
  /// graph.
  [[nodiscard]] bool are_returned() const { return are_returned_ && !has_penalty_; }
  /// On the loss.
  [[nodiscard]] double factor() const { return factor_; }
  /// The machine epsilon of the finest block.
  [[nodiscard]] double epsilon() const { return epsilon_; }

  /// The penalty changes by 2 q'd + d'Dd over a step d. These are q and the diagonal of D. The
  /// linear parts of a likelihood are in q too.
  [[nodiscard]] const Tensor& penalty_slopes() const { return penalty_slopes_; }
  [[nodiscard]] const Tensor& penalty_curvatures() const { return penalty_curvatures_; }
  [[nodiscard]] bool has_penalty() const { return has_penalty_; }

 private:
  [[nodiscard]] bool has_few_values() const;
  void use_newtons_model(const Tensor& loss, std::vector<ResidualBlock>& blocks);
  void read_terms(const LossGraph& graph, std::vector<ResidualBlock>& blocks);
  /// `outputs` has the graph of the term's values.
  void add_term(const Tensor& outputs, const ResidualBlock& term,
                std::vector<ResidualBlock>& blocks);
  [[nodiscard]] std::vector<Tensor> term_values_of(const LossGraph& graph) const;
  void hold(const std::vector<Tensor>& masks);
  void add_penalty(const Tensor& outputs, const WeightedSquares& squares);

  Leaves leaves_;
  double factor_;
  std::vector<Tensor> blocks_;
  std::vector<ConvexTerm> convex_terms_;
  bool are_returned_ = false;
  bool has_squares_alone_ = true;
  std::string likelihood_;
  Normalization normalization_;
  Tensor loss_;
  /// For each square, its number of entries, and whether it is among the blocks.
  std::vector<std::pair<int64_t, bool>> terms_;
  WeightedSquares squares_;
  Tensor penalty_slopes_;
  Tensor penalty_curvatures_;
  /// The penalty's terms, and for each one whether its entries measure the parameters.
  std::vector<std::pair<WeightedSquares, Tensor>> penalties_;
  PossiblePenalties possible_penalties_;
  Precisions precisions_;
  Tensor held_;
  Tensor newton_matrix_;
  double epsilon_ = 0;
  bool has_penalty_ = false;
  bool has_constant_weights_ = true;
};

}  // namespace torchqn::detail
