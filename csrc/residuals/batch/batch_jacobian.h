#pragma once

#include <torchqn/report.h>

#include "residuals/batch/arrangement.h"
#include "residuals/batch/problem_graph.h"

namespace torchqn::detail {

struct BatchJacobian {
  Arrangement arrangement;
  Columns columns;
};

/// Finds each problem's Jacobian in the cheapest way that agrees with autograd, and remembers that
/// way for each shape of graph.
class BatchJacobians {
 public:
  /// From a seed for each problem's loss to a tensor in the root's shape, in which each entry is a
  /// multiple of its own problem's seed.
  using Response = std::function<Tensor(const Tensor&)>;

  /// `after_error` must clear any error that a backward written in Python has left.
  explicit BatchJacobians(std::function<void()> after_error)
      : after_error_(std::move(after_error)) {}

  /// It throws if the problems are not independent.
  BatchJacobian find(const ProblemGraph& graph, const Response& response);

 private:
  struct Plan {
    JacobianMethod method = JacobianMethod::OnePass;
    std::optional<int64_t> dimension = std::nullopt;
    bool is_scattered = false;
    ProblemGraph::Dependencies dependencies = {};
  };

  std::optional<BatchJacobian> follow(Plan& plan, const ProblemGraph& graph,
                                      const Response& response);
  BatchJacobian search(const ProblemGraph& graph, const Response& response);
  void warn_if_slow(JacobianMethod method, const BatchJacobian& found);

  std::function<void()> after_error_;
  std::map<std::vector<int64_t>, Plan> plans_;
  bool has_warned_ = false;
};

}  // namespace torchqn::detail
