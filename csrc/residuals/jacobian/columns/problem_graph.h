#pragma once

#include <map>

#include "graph/graph.h"

namespace torchqn::detail {

/// For each of a problem's parameters, the derivatives of a tensor by it, with a row for each
/// problem. A column is undefined if the tensor does not depend on that parameter.
using Columns = std::vector<Tensor>;

/// The graph from a batch's parameters x, which have a row for each problem, to one tensor.
class ProblemGraph {
 public:
  /// For some weights, the parameters that each of their values depends on. Graphs with one
  /// signature may pick other entries of x, so these hold only as long as the check passes.
  using Dependencies = std::map<std::pair<size_t, uint32_t>, std::vector<std::vector<int64_t>>>;

  ProblemGraph(const Edge& root, const Tensor& x);

  [[nodiscard]] const Edge& root() const { return root_; }
  [[nodiscard]] const Tensor& x() const { return x_; }
  [[nodiscard]] int64_t problems() const { return x_.size(0); }
  [[nodiscard]] int64_t parameters() const { return x_.numel() / problems(); }
  [[nodiscard]] const Graph& graph() const { return graph_; }
  /// Equal for graphs that differ only in their values and in the number of problems.
  [[nodiscard]] std::vector<int64_t> signature() const;
  /// The rounding of its coarsest tensor.
  [[nodiscard]] double epsilon() const;

  [[nodiscard]] bool depends_on_x(const Edge& edge) const {
    return edge.is_valid() && depends_on_x_[graph_.place_of(edge)];
  }
  /// Whether a tensor only picks entries of x, in any shape.
  [[nodiscard]] bool is_selection(const Edge& edge) const;

  /// The gradient of x from a seed at an edge, as [problems, parameters].
  [[nodiscard]] Tensor gradient_from(const Edge& edge, const Tensor& seed,
                                     bool create_graph = false) const;

 private:
  Edge root_;
  const Tensor& x_;
  Graph graph_;
  std::vector<bool> depends_on_x_;
};

}  // namespace torchqn::detail
