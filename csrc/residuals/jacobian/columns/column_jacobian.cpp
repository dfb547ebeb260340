// The problems are independent, so one pass serves them all: a pass for each parameter gives that
// column of every problem's Jacobian, and a pass for each residual that row.
#include "residuals/jacobian/columns/column_jacobian.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/ones_like.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/zeros_like.h>
#include <ATen/record_function.h>

#include "graph/backward.h"
#include "graph/giving_way.h"
#include "residuals/jacobian/columns/broadcast_pass.h"
#include "residuals/probes.h"

namespace torchqn::detail {
namespace {

/// J'v is linear in v, and its derivative by v is J.
std::optional<Columns> pass_for_each_parameter(const ProblemGraph& graph,
                                               const Arrangement& arrangement) try {
  const Tensor seed =
      graph.x().new_zeros(shape_at(graph.root()), dtype_at(graph.root())).requires_grad_();
  const Tensor products = graph.gradient_from(graph.root(), seed, /*create_graph=*/true);
  if (!products.requires_grad() || Graph({edge_of(products)}).lacks_derivative()) {
    return std::nullopt;
  }
  Columns columns;
  for (int64_t parameter = 0; parameter < graph.parameters(); ++parameter) {
    const Tensor direction = at::zeros_like(products);
    direction.select(1, parameter).fill_(1);
    const Tensor column = gradients_at({edge_of(seed)}, {edge_of(products)}, direction)[0];
    columns.push_back(column.defined() ? arrangement.rows_of(column) : column);
  }
  return columns;
} catch (const std::exception& error) {
  give_way(error);
  return std::nullopt;
}

Columns pass_for_each_residual(const ProblemGraph& graph, const Arrangement& arrangement) {
  std::vector<Tensor> rows;
  for (int64_t entry = 0; entry < arrangement.length(); ++entry) {
    const Tensor seeds = graph.x().new_zeros({graph.problems(), arrangement.length()});
    seeds.select(1, entry).fill_(1);
    rows.push_back(graph.gradient_from(graph.root(), arrangement.entries_of(seeds)));
  }
  return at::stack(rows, 2).unbind(1);
}

/// The sum over each problem's points of `term(column)`, for each parameter.
Tensor sums_by_column(const Columns& columns, const Tensor& like,
                      const std::function<Tensor(const Tensor&)>& term) {
  std::vector<Tensor> sums(columns.size());
  std::ranges::transform(columns, sums.begin(), [&](const Tensor& own) {
    return own.defined() ? term(own).sum(1).to(like.options()) : like.new_zeros({like.size(0)});
  });
  return at::stack(sums, 1);
}

/// Compares J'v with autograd's, for the random v in `probe`. A problem for which that is not
/// finite cannot fail.
bool passes_check(const BatchJacobian& jacobian, const ProblemGraph& graph, const Tensor& probe,
                  JacobianMethod method) {
  const auto& [arrangement, columns] = jacobian;
  const Tensor in_rows = arrangement.rows_of(probe);
  const Tensor expected = graph.gradient_from(graph.root(), arrangement.entries_of(in_rows));
  const Tensor errors =
      sums_by_column(columns, expected, [&](const Tensor& own) { return own * in_rows; })
          .sub_(expected)
          .abs_();
  const double tolerance = std::sqrt(graph.epsilon());
  // An error is measured against the terms that were summed. Most pass against the sum itself.
  const Tensor doubtful =
      (~(errors <= tolerance * expected.abs()).all(1) & expected.isfinite().all(1))
          .nonzero()
          .squeeze(1);
  const auto of_doubtful = [&](const Tensor& own) { return own.index_select(0, doubtful); };
  // Below the least normal number, products lose digits in any order.
  const double least = graph.epsilon() > 1e-10 ? std::numeric_limits<float>::min()
                                               : std::numeric_limits<double>::min();
  const Tensor own_errors = of_doubtful(errors).sub_(least / graph.epsilon()).clamp_min_(0);
  const Tensor sizes = sums_by_column(columns, own_errors, [&](const Tensor& own) {
    return (of_doubtful(own) * of_doubtful(in_rows)).abs_();
  });
  if (method != JacobianMethod::Rows) {
    return (own_errors <= tolerance * sizes).all().item<bool>();
  }
  // These are autograd's own gradients, so only their arrangement is in doubt. A column that is
  // all rounding must not condemn that.
  return 2 * (own_errors.sum(1) > tolerance * sizes.sum(1)).sum().item<int64_t>() <=
         graph.problems() / 2;
}

Tensor problems_of_entries(const ProblemGraph& graph, const BatchJacobians::Response& response) {
  const Tensor numbers = at::arange(1, graph.problems() + 1, graph.x().options());
  return (response(numbers) / response(at::ones_like(numbers)))
             .nan_to_num(0, 0, 0)
             .round()
             .to(at::kLong) -
         1;
}

}  // namespace

std::optional<BatchJacobian> BatchJacobians::follow(Plan& plan, const ProblemGraph& graph,
                                                    const Response& response) {
  const Arrangement arrangement =
      plan.is_scattered ? Arrangement(problems_of_entries(graph, response), graph.problems())
                        : Arrangement(shape_at(graph.root()), graph.problems(), plan.dimension);
  std::optional<Columns> columns;
  if (plan.method == JacobianMethod::OnePass) {
    RECORD_USER_SCOPE("torchqn::batch_one_pass");
    columns = broadcast_pass(graph, arrangement, plan.dependencies);
  } else if (plan.method == JacobianMethod::Rows) {
    RECORD_USER_SCOPE("torchqn::batch_pass_for_each_residual");
    columns = pass_for_each_residual(graph, arrangement);
  } else if (arrangement.length() > graph.parameters()) {
    RECORD_USER_SCOPE("torchqn::batch_pass_for_each_parameter");
    columns = pass_for_each_parameter(graph, arrangement);
  }
  if (!columns) {
    return std::nullopt;
  }
  BatchJacobian found = {.arrangement = arrangement, .columns = std::move(*columns)};
  return passes_check(found, graph, probe_for(graph), plan.method) ? std::optional(std::move(found))
                                                                   : std::nullopt;
}

Tensor BatchJacobians::probe_for(const ProblemGraph& graph) {
  const int64_t size = size_at(graph.root());
  if (!random_numbers_.defined() || random_numbers_.numel() < size) {
    random_numbers_ = random_like(graph.x().new_empty({size}));
  }
  return random_numbers_.narrow(0, 0, size).view(shape_at(graph.root())).to(dtype_at(graph.root()));
}

BatchJacobian BatchJacobians::find(const ProblemGraph& graph, int64_t term,
                                   const Response& response) {
  const std::pair key(term, graph.signature());
  if (const auto known = plans_.find(key); known != plans_.end()) {
    if (auto found = follow(known->second, graph, response)) {
      return std::move(*found);
    }
  }
  auto [plan, found] = search(graph, response);
  const int64_t passes = found.arrangement.length();
  // The faster ways may have failed only at this point, as second derivatives do at a removable
  // singularity. Trying them again costs little beside the slow one.
  constexpr int64_t kSlowJacobiansToWarnOf = 3;
  if (plan.method != JacobianMethod::Rows || passes <= graph.parameters()) {
    plans_[key] = std::move(plan);
  } else if (++slow_jacobians_ == kSlowJacobiansToWarnOf) {
    TORCH_WARN("torchqn.minimize_batch: each Jacobian takes ", passes,
               " backward passes, one for each residual, because an operation in fun has no second "
               "derivative. Leave out torch.compile, or write the backward of your "
               "autograd.Function in torch operations");
  }
  return std::move(found);
}

std::pair<BatchJacobians::Plan, BatchJacobian> BatchJacobians::search(const ProblemGraph& graph,
                                                                      const Response& response) {
  const std::vector<int64_t> shape = shape_at(graph.root());
  std::vector<Plan> layouts;
  for (int64_t dim = 0; dim < std::ssize(shape) && graph.problems() > 1; ++dim) {
    if (shape[dim] == graph.problems()) {
      layouts.push_back({.dimension = dim});
    }
  }
  // A mask may have left as many entries as there are problems, by chance.
  layouts.push_back({.is_scattered = graph.problems() > 1});
  using enum JacobianMethod;
  for (const JacobianMethod method : {OnePass, Columns, Rows}) {
    for (Plan plan : layouts) {
      plan.method = method;
      if (auto found = follow(plan, graph, response)) {
        return {std::move(plan), std::move(*found)};
      }
    }
  }
  C10_THROW_ERROR(ValueError,
                  "each row's loss must depend on its own row of x alone, but some depend on "
                  "others. Look for a sum, a mean or a normalisation over the first dimension");
}

}  // namespace torchqn::detail
