#include "residuals/jacobian/columns/column_jacobian.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/stack.h>

#include "residuals/jacobian/columns/general_passes.h"
#include "residuals/jacobian/product_check.h"
#include "residuals/probes.h"

namespace torchqn::detail {
namespace {

std::optional<Columns> general_columns(const ProblemGraph& graph, const Arrangement& arrangement,
                                       JacobianMethod method) {
  const bool is_forward = method == JacobianMethod::Columns;
  if (is_forward && arrangement.length() <= graph.values()) {
    return std::nullopt;
  }
  Tensor rows;
  {
    const at::AutoGradMode enable_grad(true);
    rows = arrangement.rows_of(stand_in_for(graph.root()));
  }
  // They are made one at a time, since a batch of passes would round with the number of problems.
  const GeneralPasses passes = {.leaves = graph.leaves(), .parameters = graph.leaves().all()};
  const Tensor columns = is_forward ? passes.forward_mode(rows) : passes.reverse_mode(rows);
  return columns.defined() ? std::optional(columns.unbind()) : std::nullopt;
}

}  // namespace

// It compares J'v with autograd's, for a random v. A problem for which that is not finite cannot
// fail.
bool ColumnFinder::passes_check(const ColumnJacobian& jacobian, const ProblemGraph& graph,
                                Plan& plan) {
  const auto& [arrangement, columns] = jacobian;
  const Tensor point = graph.leaves().values().view({graph.problems(), -1});
  const int64_t count = arrangement.problems() * arrangement.length();
  if (!random_numbers_.defined() || random_numbers_.numel() < count) {
    random_numbers_ = random_like(point.new_empty({count}));
  }
  const Tensor seeds = random_numbers_.narrow(0, 0, count)
                           .view({graph.problems(), -1})
                           .to(device_at(graph.root()), dtype_at(graph.root()));
  const Tensor expected = graph.gradient_from(graph.root(), arrangement.entries_of(seeds));
  const Tensor none = seeds.new_zeros({graph.problems()});
  std::vector<Tensor> products;
  std::vector<Tensor> sizes;
  for (const Tensor& own : columns) {
    products.push_back(own.defined() ? (own * seeds).sum(1) : none);
    sizes.push_back(own.defined() ? own.abs().sum(1) : none);
  }
  const Tensor all_sizes = at::stack(sizes, 1).to(point.options());
  const Tensor excess = excess_errors(at::stack(products, 1).to(point.options()), expected,
                                      all_sizes, point, graph.epsilon());
  const std::vector<double> counts = host_values(at::stack(
      {(excess.any(1) & expected.isfinite().all(1)).sum(), (all_sizes > 0).sum(1).max()}));
  if (plan.method == JacobianMethod::Rows) {
    // These are autograd's own gradients, so only their arrangement is in doubt.
    const auto with_factors = [&](const Tensor& factors) {
      return graph.gradient_from(
          graph.root(), arrangement.entries_of(seeds * factors.to(seeds.options()).unsqueeze(1)));
    };
    return 4 * counts[0] <= static_cast<double>(graph.problems()) &&
           are_independent(expected, std::sqrt(graph.epsilon()) * all_sizes, with_factors);
  }
  // A column of zeros, as beside an amplitude that starts at 0, has shown nothing.
  plan.is_proven =
      plan.method == JacobianMethod::OnePass && !plan.memory.has_opaque_coefficient &&
      counts[0] == 0 &&
      counts[1] == static_cast<double>(std::ranges::count_if(columns, &Tensor::defined));
  return counts[0] == 0;
}

std::optional<ColumnJacobian> ColumnFinder::follow(Plan& plan, const ProblemGraph& graph,
                                                   const Response& response) {
  const Arrangement arrangement =
      plan.is_scattered ? Arrangement::by_response(response, graph.problems(),
                                                   graph.leaves().layout().space().options())
                        : Arrangement(shape_at(graph.root()), graph.problems(), plan.dimension);
  std::optional<Columns> columns = plan.method == JacobianMethod::OnePass
                                       ? broadcast_pass(graph, arrangement, plan.memory)
                                       : general_columns(graph, arrangement, plan.method);
  if (!columns) {
    return std::nullopt;
  }
  ColumnJacobian found = {.arrangement = arrangement, .columns = std::move(*columns)};
  return plan.is_proven || passes_check(found, graph, plan) ? std::optional(std::move(found))
                                                            : std::nullopt;
}

ColumnJacobian ColumnFinder::find(const ProblemGraph& graph, const Response& response) {
  const std::vector<int64_t> signature = graph.signature();
  if (const auto known = plans_.find(signature); known != plans_.end()) {
    if (auto found = follow(known->second, graph, response)) {
      return std::move(*found);
    }
  }
  auto [plan, found] = search(graph, response);
  const int64_t passes = found.arrangement.length();
  // The faster ways may have failed only at this point, as second derivatives do at a removable
  // singularity. Trying them again costs little beside the slow one.
  constexpr int64_t kSlowJacobiansToWarnOf = 3;
  if (plan.method != JacobianMethod::Rows || passes <= graph.values()) {
    plans_[signature] = std::move(plan);
  } else if (++slow_jacobians_ == kSlowJacobiansToWarnOf) {
    TORCH_WARN("torchqn.minimize_batch: each Jacobian takes ", passes,
               " backward passes, one for each residual, because an operation in fun has no second "
               "derivative. Leave out torch.compile, or write the backward of your "
               "autograd.Function in torch operations");
  }
  return std::move(found);
}

std::pair<ColumnFinder::Plan, ColumnJacobian> ColumnFinder::search(const ProblemGraph& graph,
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
  refuse_mixed_problems();
}

bool are_independent(const Tensor& gradients, const Tensor& noise,
                     const std::function<Tensor(const Tensor&)>& with_factors) {
  // Powers of 2 change no rounding.
  const Tensor factors = at::arange(gradients.size(0), gradients.options()).remainder_(3).exp2_();
  const Tensor found = with_factors(factors).view(gradients.sizes()) / factors.unsqueeze(1);
  return !((found - gradients).abs() > noise + (1e-3 * gradients.abs())).any().item<bool>();
}

void refuse_mixed_problems() {
  C10_THROW_ERROR(ValueError,
                  "each row's loss must depend on its own row of x alone, but some depend on "
                  "others. Look for a sum, a mean or a normalisation over the first dimension");
}

}  // namespace torchqn::detail
