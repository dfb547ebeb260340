#pragma once

#include <torchqn/report.h>

#include "residuals/jacobian/columns/broadcast_pass.h"

namespace torchqn::detail {

struct ColumnJacobian {
  Arrangement arrangement;
  Columns columns;
};

/// A factor on each problem's outputs must multiply its own row of the gradients, and no other.
/// Those may be off by `noise`.
bool are_independent(const Tensor& gradients, const Tensor& noise,
                     const std::function<Tensor(const Tensor&)>& with_factors);
[[noreturn]] void refuse_mixed_problems();

/// Finds the Jacobians of problems that have few values, in the cheapest way that agrees with
/// autograd. It remembers that way for each signature of graph, which changes no result.
class ColumnFinder {
 public:
  /// From a seed for each problem's loss to a tensor in the root's shape, in which each entry is a
  /// multiple of its own problem's seed.
  using Response = std::function<Tensor(const Tensor&)>;

  /// For a batch. It throws if the problems are not independent.
  ColumnJacobian find(const ProblemGraph& graph, const Response& response);
  /// For a single fit, which has other ways if this one does not apply.
  std::optional<ColumnJacobian> try_one_pass(const ProblemGraph& graph) {
    return follow(plans_[graph.signature()], graph, {});
  }

 private:
  struct Plan {
    JacobianMethod method = JacobianMethod::OnePass;
    std::optional<int64_t> dimension = std::nullopt;
    bool is_scattered = false;
    BroadcastMemory memory = {};
    /// Whether the graph's structure alone makes it right, and a check has borne that out.
    bool is_proven = false;
  };

  /// Empty unless it passes the check.
  std::optional<ColumnJacobian> follow(Plan& plan, const ProblemGraph& graph,
                                       const Response& response);
  bool passes_check(const ColumnJacobian& jacobian, const ProblemGraph& graph, Plan& plan);
  std::pair<Plan, ColumnJacobian> search(const ProblemGraph& graph, const Response& response);

  std::map<std::vector<int64_t>, Plan> plans_;
  /// Drawing them anew would cost more than the check.
  Tensor random_numbers_;
  int64_t slow_jacobians_ = 0;
};

}  // namespace torchqn::detail
