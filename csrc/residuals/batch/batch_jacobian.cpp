// The problems are independent, so one pass serves them all: a pass for each parameter gives that
// column of every problem's Jacobian, and a pass for each residual that row.
#include "residuals/batch/batch_jacobian.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/ones_like.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/zeros_like.h>
#include <ATen/record_function.h>

#include "graph/backward.h"
#include "residuals/batch/broadcast_pass.h"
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
} catch (const std::exception&) {
  // Any error that is not about the second derivative comes again in the next way.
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

/// How far J'v is from autograd's, for a random v, and the size of the terms that it sums.
std::pair<Tensor, Tensor> errors_of(const BatchJacobian& jacobian, const ProblemGraph& graph) {
  const Arrangement& arrangement = jacobian.arrangement;
  const Tensor probe =
      random_like(graph.x().new_empty(shape_at(graph.root()), dtype_at(graph.root())));
  const Tensor owned = arrangement.rows_of(probe);
  const Tensor errors = graph.gradient_from(graph.root(), arrangement.entries_of(owned)).clone();
  const Tensor sizes = at::zeros_like(errors);
  for (int64_t parameter = 0; parameter < graph.parameters(); ++parameter) {
    if (const Tensor& column = jacobian.columns[parameter]; column.defined()) {
      const Tensor terms = column * owned;
      errors.select(1, parameter).sub_(terms.sum(1));
      sizes.select(1, parameter).copy_(terms.abs_().sum(1));
    }
  }
  return {errors.abs_(), sizes};
}

/// A problem that is not finite cannot fail it.
bool passes_check(const BatchJacobian& jacobian, const ProblemGraph& graph, JacobianMethod method) {
  const auto [errors, sizes] = errors_of(jacobian, graph);
  const double tolerance = std::sqrt(graph.epsilon());
  if (method != JacobianMethod::Rows) {
    return !(errors > tolerance * sizes).any().item<bool>();
  }
  // These are autograd's own gradients, so only their arrangement is in doubt. A column that is
  // all rounding must not condemn that.
  return 2 * (errors.sum(1) > tolerance * sizes.sum(1)).sum().item<int64_t>() <=
         graph.problems() / 2;
}

Tensor owners_of(const ProblemGraph& graph, const BatchJacobians::Response& response) {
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
      plan.is_scattered ? Arrangement(owners_of(graph, response), graph.problems())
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
    if (!columns && after_error_) {
      after_error_();
    }
  }
  return columns ? std::optional<BatchJacobian>({.arrangement = arrangement, .columns = *columns})
                 : std::nullopt;
}

BatchJacobian BatchJacobians::find(const ProblemGraph& graph, const Response& response) {
  if (const auto known = plans_.find(graph.signature()); known != plans_.end()) {
    Plan& plan = known->second;
    // torch's own nodes do the same at any values. A backward of the user's may not.
    const bool is_proven = !plan.is_scattered && (plan.method != JacobianMethod::Columns ||
                                                  !graph.graph().has_custom_nodes());
    if (auto found = follow(plan, graph, response);
        found && (is_proven || passes_check(*found, graph, plan.method))) {
      return std::move(*found);
    }
  }
  return search(graph, response);
}

BatchJacobian BatchJacobians::search(const ProblemGraph& graph, const Response& response) {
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
      if (auto found = follow(plan, graph, response);
          found && passes_check(*found, graph, method)) {
        warn_if_slow(method, *found);
        plans_[graph.signature()] = std::move(plan);
        return std::move(*found);
      }
    }
  }
  C10_THROW_ERROR(ValueError,
                  "each row's loss must depend on its own row of x alone, but some depend on "
                  "others. Look for a sum, a mean or a normalisation over the first dimension");
}

void BatchJacobians::warn_if_slow(JacobianMethod method, const BatchJacobian& found) {
  const int64_t passes = found.arrangement.length();
  const bool is_slow = method == JacobianMethod::Rows && passes > std::ssize(found.columns);
  if (is_slow && !std::exchange(has_warned_, true)) {
    TORCH_WARN("torchqn.minimize_batch: each Jacobian takes ", passes,
               " backward passes, one for each residual, because an operation in fun has no second "
               "derivative. Leave out torch.compile, or write the backward of your "
               "autograd.Function in torch operations");
  }
}

}  // namespace torchqn::detail
