#pragma once

#include <torchqn/report.h>

#include "residuals/jacobian/columns/arrangement.h"
#include "residuals/jacobian/columns/problem_graph.h"

namespace torchqn::detail {

struct BatchJacobian {
  Arrangement arrangement;
  Columns columns;
};

/// Finds each problem's Jacobian in the cheapest way that agrees with autograd. It remembers that
/// way for each term and shape of graph, and checks the result every time.
class BatchJacobians {
 public:
  /// From a seed for each problem's loss to a tensor in the root's shape, in which each entry is a
  /// multiple of its own problem's seed.
  using Response = std::function<Tensor(const Tensor&)>;

  /// `term` tells the tensors of one loss apart. It throws if the problems are not independent.
  BatchJacobian find(const ProblemGraph& graph, int64_t term, const Response& response);

 private:
  struct Plan {
    JacobianMethod method = JacobianMethod::OnePass;
    std::optional<int64_t> dimension = std::nullopt;
    bool is_scattered = false;
    ProblemGraph::Dependencies dependencies = {};
  };

  /// Empty unless it passes the check.
  std::optional<BatchJacobian> follow(Plan& plan, const ProblemGraph& graph,
                                      const Response& response);
  std::pair<Plan, BatchJacobian> search(const ProblemGraph& graph, const Response& response);
  /// Random numbers in the shape of the root.
  Tensor probe_for(const ProblemGraph& graph);

  std::map<std::pair<int64_t, std::vector<int64_t>>, Plan> plans_;
  /// Drawing them would cost more than the check.
  Tensor random_numbers_;
  int64_t slow_jacobians_ = 0;
};

}  // namespace torchqn::detail
