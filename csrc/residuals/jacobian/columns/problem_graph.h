#pragma once

#include "graph/leaves.h"

namespace torchqn::detail {

/// For each of a problem's values, the derivatives of a tensor by it, with a row for each problem.
/// A column is undefined if the tensor does not depend on that value.
using Columns = std::vector<Tensor>;

/// The graph from the parameters to one tensor. The parameters' values, end to end, are those of
/// some independent problems, one after another. A single fit is one problem.
class ProblemGraph : public TrainedGraph {
 public:
  ProblemGraph(const Edge& root, const Leaves& leaves, int64_t problems)
      : TrainedGraph({root}, leaves), root_(root), leaves_(leaves), problems_(problems) {}

  [[nodiscard]] const Edge& root() const { return root_; }
  [[nodiscard]] const Leaves& leaves() const { return leaves_; }
  [[nodiscard]] int64_t problems() const { return problems_; }
  /// Of one problem.
  [[nodiscard]] int64_t values() const {
    return leaves_.layout().space().shape().whole_size / problems_;
  }

  /// Equal for graphs that differ only in their numbers and in how many problems they have.
  [[nodiscard]] std::vector<int64_t> signature() const;
  /// The rounding of its coarsest tensor.
  [[nodiscard]] double epsilon() const;
  /// Whether a tensor only picks values of the parameters, in any shape.
  [[nodiscard]] bool is_selection(const Edge& edge) const;
  /// From a seed at an edge, as [problems, values] in the wide dtype.
  [[nodiscard]] Tensor gradient_from(const Edge& edge, const Tensor& seed) const {
    return leaves_.gradient({edge}, seed.to(dtype_at(edge))).view({problems_, -1});
  }

 private:
  Edge root_;
  const Leaves& leaves_;
  int64_t problems_;
};

}  // namespace torchqn::detail
