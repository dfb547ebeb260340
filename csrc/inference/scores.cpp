// The loss is followed down for as long as its tensors are no larger than the parameters. The first
// larger ones hold the observations, and the gradients that arrive there are their seeds: ones
// under a sum, or the loss's slopes if one node both compares and reduces. An observation's score
// is then its seed times its entry's gradient, which forward mode gives for all at once.
//
// A term may be spread over several tensors, as in m.sum() - (y * m.log()).sum(). Those with
// equally many entries are added entry by entry. What reaches the parameters through small tensors
// alone, such as a prior or the integral of a rate, is no observation.
#include "inference/scores.h"

#include <ATen/ExpandUtils.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/full_like.h>

#include <map>

#include "graph/backward.h"
#include "residuals/jacobian/columns/arrangement.h"
#include "residuals/jacobian/columns/general_passes.h"
#include "residuals/loss/normalization.h"
#include "residuals/loss/weighting.h"

namespace torchqn::detail {
namespace {

/// The first tensors with more than `most` entries, each with its seed.
std::vector<std::pair<Edge, Tensor>> first_large_tensors(const TrainedGraph& graph,
                                                         const Tensor& losses, double factor,
                                                         int64_t most, double& mean_count) {
  std::vector<std::pair<Edge, Tensor>> found;
  BackwardSweep sweep(graph, edge_of(losses), at::full_like(losses, factor));
  while (const auto next = sweep.next()) {
    const auto& [edge, seed] = *next;
    // Terms that are picked from a larger tensor keep their places in that.
    const Node& node = *edge.function;
    const bool picks = (is(node, Kind::Selection) || is(node, Kind::Lookup)) &&
                       can_be_called(node) && size_at(node.next_edge(0)) > size_at(edge);
    if (graph.is_trained(edge) && size_at(edge) > most && !picks) {
      found.push_back(*next);
    } else if (graph.is_trained(edge) && can_be_called(node) && !leaf_at(edge).defined()) {
      mean_count = std::max(mean_count, count_at(edge));
      sweep.pass_through(edge, seed);
    }
  }
  return found;
}

/// The seed times the constant that a tensor's own node multiplies it by, if it does.
Tensor with_own_factors(const Edge& edge, const Tensor& seed) {
  const Node& node = *edge.function;
  const bool has_factors = is_operation(node, "Mul") && is(node, Kind::Linear);
  return has_factors ? backward_of_node(edge, seed).at(node.next_edge(0).is_valid() ? 0 : 1) : seed;
}

}  // namespace

std::optional<Scores> Scores::of(const Tensor& losses, const Leaves& leaves, double factor) {
  const at::AutoGradMode enable_grad(true);
  const int64_t problems = losses.numel();
  const int64_t values = leaves.layout().space().shape().whole_size / problems;
  const TrainedGraph graph({edge_of(losses)}, leaves);
  Scores scores;
  // A few sums that are stacked before they are added are no observations either.
  const auto tensors = first_large_tensors(
      graph, losses, factor, problems * std::max<int64_t>(4, values), scores.mean_count);
  std::map<int64_t, std::pair<Tensor, Tensor>> by_count;
  for (const auto& [edge, seed] : tensors) {
    if (seed.is_complex()) {
      return std::nullopt;
    }
    const std::optional<int64_t> dimension = dimension_of_problems(seed, problems);
    const auto response = [&, &edge = edge](const Tensor& own) {
      return gradients_at({edge}, {edge_of(losses)}, own)[0];
    };
    const Arrangement arrangement =
        problems == 1 || std::ranges::count(seed.sizes(), problems) == 1
            ? Arrangement(seed.sizes(), problems, dimension)
            : Arrangement::by_response(response, problems, losses.options());
    // The classes of one observation belong together, if another tensor has just one entry for it.
    const int64_t first_size = seed.size(dimension == 0 && seed.dim() > 1 ? 1 : 0);
    const bool has_classes = arrangement.length() % first_size == 0 &&
                             std::ranges::any_of(tensors, [&](const auto& own) {
                               return size_at(own.first) == problems * first_size;
                             });
    const int64_t count = has_classes ? first_size : arrangement.length();
    const auto as_terms = [&](const Tensor& entries) {
      return arrangement.rows_of(entries)
          .to(leaves.layout().space().wide_options())
          .reshape({problems, count, -1})
          .sum(2);
    };
    // Some backward passes, such as that of logcumsumexp, have no derivative where a seed is zero.
    const Tensor terms = as_terms(stand_in_for(edge) * seed.detach().where(seed != 0, 1e-30));
    const Tensor seeds = as_terms(seed.detach().abs());
    auto& [all_terms, all_seeds] = by_count[count];
    all_terms = all_terms.defined() ? all_terms + terms : terms;
    all_seeds = all_seeds.defined() ? all_seeds + seeds : seeds;
    scores.factors.push_back(arrangement.rows_of(with_own_factors(edge, seed).detach()) /
                             std::abs(factor));
  }
  if (by_count.empty()) {
    return std::nullopt;
  }
  // A matrix over all pairs of observations makes them depend on each other.
  const int64_t count = by_count.rbegin()->first;
  if (std::ranges::any_of(graph.nodes(), [&](const Edge& own) {
        return graph.is_trained(own) && size_at(own) >= problems * count * count;
      })) {
    return std::nullopt;
  }
  std::vector<Tensor> all;
  std::vector<Tensor> seeds;
  for (const auto& [_, own] : by_count) {
    all.push_back(own.first);
    seeds.push_back(own.second);
  }
  const Tensor columns =
      GeneralPasses{.leaves = leaves, .parameters = leaves.all(), .batch_for = passes_in_cache}
          .forward_mode(at::cat(all, 1));
  if (!columns.defined()) {
    return std::nullopt;
  }
  scores.gradients = columns.masked_fill_(at::cat(seeds, 1) == 0, 0).permute({1, 2, 0});
  return scores;
}

bool are_counts(const Tensor& factors) {
  const std::vector<double> numbers = host_values(factors.abs());
  int64_t divisor = 0;
  for (const double own : numbers) {
    if (own != std::floor(own) || own > 0x1p53) {
      return false;
    }
    divisor = std::gcd(divisor, static_cast<int64_t>(own));
  }
  // A common divisor could be a factor on the whole loss.
  return divisor == 1 && std::ranges::max(numbers) > 1;
}

}  // namespace torchqn::detail
