#include "residuals/loss/observations.h"

#include <ATen/ExpandUtils.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/ones_like.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/zeros.h>

#include "graph/backward.h"

namespace torchqn::detail {
namespace {

/// The count of the entries that are not zero, their sum, and that of their logarithms.
Tensor moments_of(const Tensor& numbers) {
  const Tensor is_counted = numbers != 0;
  return at::stack({is_counted.sum(-1, false, numbers.scalar_type()), numbers.sum(-1),
                    numbers.where(is_counted, 1).log().sum(-1)},
                   -1);
}

/// Whether each entry of a node's result is a constant multiple of one entry of an operand.
bool only_scales(const Node& node) {
  const bool is_multiple =
      is(node, Kind::Linear) && is(node, Kind::Entrywise) && !is(node, Kind::Addition);
  return (is_multiple || is(node, Kind::Selection) || is(node, Kind::Lookup) ||
          is(node, Kind::Join)) &&
         can_be_called(node);
}

Edge behind_reshapes(Edge edge) {
  while (edge.is_valid() && is(*edge.function, Kind::Reshape)) {
    edge = edge.function->next_edge(0);
  }
  return edge;
}

/// The lowest tensor whose entries are the same, in the same order, but for constants.
Edge behind_scalings(Edge edge) {
  for (; edge.is_valid(); edge = only_operand(*edge.function)) {
    const Node& node = *edge.function;
    const bool keeps_order = is(node, Kind::Reshape) || is(node, Kind::Join) ||
                             (is(node, Kind::Linear) && is(node, Kind::Entrywise));
    if (!keeps_order || !only_operand(node).is_valid() ||
        size_at(only_operand(node)) != size_at(edge)) {
      break;
    }
  }
  return edge;
}

/// A line's residual at the origin has the values of a penalty on its offset, but not its graph.
bool mixes_parameters(const Edge& root) {
  bool is_found = false;
  walk_graph({root}, [&](const Edge& edge) {
    const Node& node = *edge.function;
    is_found |=
        !is(node, Kind::Join) && std::ranges::count_if(node.next_edges(), &Edge::is_valid) > 1;
    return !is_found;
  });
  return is_found;
}

}  // namespace

void Precisions::add(const Tensor& residual, const Tensor& weights) {
  const at::NoGradGuard no_graph;
  const Tensor own = weights.defined() ? weights : residual.new_ones({}).expand_as(residual);
  if (const Edge top = behind_reshapes(edge_of(residual));
      top.is_valid() && is(*top.function, Kind::Addition)) {
    weights_.push_back(own);
  } else {
    follow(edge_of(residual), own.sqrt().to(residual.scalar_type()).reshape(residual.sizes()));
  }
}

void Precisions::follow(const Edge& edge, const Tensor& roots) {
  // A factor that depends on the parameters, as Pearson's does, is another for a new measurement.
  const auto has_trained_factor = [](const Node& node) {
    return (is_operation(node, "Mul") || is_operation(node, "Div")) && !is(node, Kind::Linear);
  };
  if (!edge.is_valid() || has_trained_factor(*edge.function)) {
    weights_.push_back(roots * NAN);
  } else if (only_scales(*edge.function)) {
    const std::vector<Tensor> gradients = backward_of_node(edge, roots);
    for (size_t i = 0; i < gradients.size(); ++i) {
      if (const Edge& operand = edge.function->next_edge(i);
          operand.is_valid() && gradients[i].defined()) {
        follow(operand, at::sum_to(gradients[i], shape_at(operand)).to(dtype_at(operand)));
      }
    }
  } else if (!leaf_at(edge).defined()) {
    weights_.push_back(roots.abs().square());
  }
}

Tensor Precisions::sums(int64_t problems, double factor) const {
  Tensor sums = at::zeros({problems, 3}, at::kDouble);
  for (const Tensor& own : weights_) {
    const std::optional<int64_t> dimension = dimension_of_problems(own, problems);
    if (problems > 1 && !dimension) {
      return sums.fill_(NAN);
    }
    const Tensor rows =
        (dimension ? own.movedim(*dimension, 0) : own).reshape({problems, own.numel() / problems});
    sums += moments_of(wide_on_host(rows) * factor);
  }
  return sums;
}

Tensor sums_of(const WeightedSquares& squares, const Tensor& is_observed) {
  const Tensor& values = squares.values;
  const auto sum = [&](const Tensor& own) { return own.where(is_observed, 0).sum(-1); };
  const Tensor weights = moments_of(squares.root_weights.square().where(is_observed, 0));
  if (!squares.is_robust()) {
    // A rank may have plain squares where another has robust ones.
    const Tensor count = is_observed.sum(-1, false, values.scalar_type());
    return at::cat({at::stack({sum(values.square()), count, count, count * 0}, -1), weights}, -1);
  }
  const Tensor slopes = squares.curvature_ratios / squares.nominal_ratios;
  return at::cat({at::stack({sum(values.square() / squares.nominal_ratios), sum(slopes),
                             sum(slopes.square()), sum((slopes != 1).to(values.options()))},
                            -1),
                  weights},
                 -1);
}

void PossiblePenalties::add(const Tensor& residual, int64_t problems, int64_t values) {
  std::vector<Edge> parts = {behind_scalings(edge_of(residual))};
  const auto is_row = [&](const Edge& own) {
    return own.is_valid() && !shape_at(own).empty() &&
           shape_at(own).back() * problems == size_at(own);
  };
  if (is_row(parts[0]) && is_operation(*parts[0].function, "Cat") &&
      std::ranges::all_of(parts[0].function->next_edges(), is_row)) {
    parts = std::vector(parts[0].function->next_edges());
  }
  int64_t first = entries_;
  entries_ += residual.numel() / problems;
  for (const Edge& part : parts) {
    const int64_t length = part.is_valid() ? size_at(part) / problems : 0;
    if (length > 0 && length <= values && !mixes_parameters(part)) {
      parts_.emplace_back(first, length);
    }
    first += length;
  }
}

void PossiblePenalties::remove_from(const Tensor& is_observed,
                                    const std::function<Tensor()>& is_like_penalty) const {
  const Tensor flags = parts_.empty() ? Tensor() : is_like_penalty();
  for (const auto& [first, length] : parts_) {
    is_observed.narrow(-1, first, length)
        .logical_and_(~flags.narrow(-1, first, length).all(-1, true));
  }
}

}  // namespace torchqn::detail
