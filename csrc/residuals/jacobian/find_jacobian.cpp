// Chooses how a Jacobian is found: by columns for a model of few values, as a sparse matrix, or by
// the search that serves any graph.
#include "residuals/jacobian/find_jacobian.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/record_function.h>

#include "residuals/jacobian/forms/dense_jacobian.h"
#include "residuals/jacobian/jacobian_search.h"

namespace torchqn::detail {

FoundJacobian found_as_matrix(const Tensor& matrix, JacobianMethod method, size_t parameters,
                              const std::function<bool(size_t)>& is_used) {
  std::vector<JacobianMethod> methods(parameters);
  for (size_t i = 0; i < parameters; ++i) {
    methods[i] = is_used(i) ? method : JacobianMethod::Unused;
  }
  return {.jacobian = std::make_shared<DenseJacobian>(matrix),
          .methods = methods,
          .is_network = false,
          .detour = std::nullopt};
}

std::optional<FoundJacobian> JacobianFinder::find_by_columns(const RowSource& source,
                                                             const Leaves& leaves,
                                                             MemoryLimit memory) try {
  const VectorSpace& space = leaves.layout().space();
  const int64_t values = space.shape().whole_size;
  // The ranks exchange J parameter by parameter.
  if (values > kMostColumns || source.blocks.empty() || source.blocks.size() > kFewBlocks ||
      space.collectives().is_distributed()) {
    return std::nullopt;
  }
  memory.reserve(3 * static_cast<double>(values * source.factors.numel()));
  std::vector<Tensor> transposes;
  std::vector<bool> is_used(leaves.layout().parameters().size());
  for (const Tensor& block : source.blocks) {
    if (!block.requires_grad() || block.numel() == 0) {
      return std::nullopt;
    }
    const ProblemGraph graph(edge_of(block), leaves, /*problems=*/1);
    for (const Edge& edge : graph.nodes()) {
      if (const auto index = leaves.parameter_at(edge)) {
        is_used[*index] = true;
      } else if (graph.is_trained(edge) && !is(*edge.function, Kind::Local) &&
                 !is(*edge.function, Kind::Selection)) {
        // It may be a layer.
        return std::nullopt;
      }
    }
    std::optional<ColumnJacobian> found = columns_.try_one_pass(graph);
    if (!found) {
      return std::nullopt;
    }
    for (Tensor& column : found->columns) {
      column = column.defined() ? column : block.new_zeros({1, block.numel()});
    }
    transposes.push_back(at::cat(found->columns).to(space.wide_options()));
  }
  const Tensor matrix =
      (transposes.size() == 1 ? transposes[0] : at::cat(transposes, 1)).mul_(source.factors).t();
  return found_as_matrix(source.held.defined() ? matrix.masked_fill_(source.held, 0) : matrix,
                         JacobianMethod::OnePass, is_used.size(),
                         [&](size_t i) { return is_used[i]; });
} catch (const OverMemoryLimit&) {
  return std::nullopt;
}

std::optional<FoundJacobian> JacobianFinder::find_sparse(const RowSource& source,
                                                         const Leaves& leaves, MemoryLimit memory,
                                                         const std::function<void()>& poll,
                                                         bool is_required) {
  const std::shared_ptr<const Jacobian> jacobian = sparse_.find({.blocks = source.blocks,
                                                                 .factors = source.factors,
                                                                 .leaves = leaves,
                                                                 .memory = memory,
                                                                 .poll = poll,
                                                                 .is_required = is_required});
  if (!jacobian) {
    return std::nullopt;
  }
  std::vector methods(leaves.layout().parameters().size(), JacobianMethod::Unused);
  walk_graph(edges_of(source.blocks), [&](const Edge& edge) {
    if (const auto index = leaves.parameter_at(edge)) {
      methods[*index] = JacobianMethod::Sparse;
    }
    return true;
  });
  return FoundJacobian{
      .jacobian = source.held.defined() ? jacobian->with_column_scales(~source.held) : jacobian,
      .methods = methods,
      .is_network = false,
      .detour = std::nullopt};
}

FoundJacobian JacobianFinder::find(const RowSource& source, const Leaves& leaves,
                                   MemoryLimit memory, const std::function<void()>& poll,
                                   Products products) {
  RECORD_USER_SCOPE("torchqn::jacobian");
  if (auto found = find_by_columns(source, leaves, memory)) {
    return std::move(*found);
  }
  // A step from products takes about half as many.
  constexpr int64_t kMostPasses = 200;
  if (products != Products::Never) {
    const bool has_limit = products == Products::IfRowsAreSlow;
    if (auto found = search_rows_or_products(source, leaves, memory, poll,
                                             has_limit ? kMostPasses : kAnyPasses,
                                             has_limit ? within_limit_ : without_limit_)) {
      return std::move(*found);
    }
  }
  return search_rows(source, leaves, memory, poll, without_limit_);
}

}  // namespace torchqn::detail
