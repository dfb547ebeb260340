#include "step/damped/output_units.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/ones_like.h>

namespace torchqn::detail {
namespace {

/// For each parameter, the most activations on any way from it to the loss. It is -1 without a way.
std::vector<double> activations_after(const Leaves& leaves, const Tensor& loss) {
  const Graph graph({edge_of(loss)});
  std::vector<double> of_nodes(graph.nodes().size());
  std::vector<double> of_parameters(leaves.layout().parameters().size(), -1);
  for (size_t i = of_nodes.size(); i-- > 0;) {
    const Node& node = *graph.nodes()[i].function;
    const bool is_activation = (is(node, Kind::Entrywise) || is(node, Kind::Kink)) &&
                               !is(node, Kind::Linear) && !is(node, Kind::Product);
    for (const Edge& operand : node.next_edges()) {
      if (operand.is_valid()) {
        double& own = of_nodes[graph.place_of(operand)];
        own = std::max(own, of_nodes[i] + (is_activation ? 1 : 0));
      }
    }
    if (const auto index = leaves.parameter_at(graph.nodes()[i])) {
      of_parameters[*index] = std::max(of_parameters[*index], of_nodes[i]);
    }
  }
  return of_parameters;
}

}  // namespace

Tensor factors_for_output_units(const LinearizedLoss& loss, const Tensor& with_graph) {
  // Small targets are hidden by the outputs of the first weights. They matter far less, since the
  // last layer then only has too little decay.
  constexpr double kLeastUnit = 3;
  const Linearization& linear = loss.linear();
  const VectorSpace& space = linear.space();
  std::vector<double> depths = activations_after(loss.squares().leaves(), with_graph);
  double squares = 0;
  space.readback()
      .add(linear.residuals().square().sum(), &squares, Merge::Sum)
      .add_flags(depths)
      .fetch();
  std::vector<double> used = depths;
  std::erase(used, -1);
  if (used.empty() || std::ranges::min(used) == std::ranges::max(used)) {
    return {};
  }
  const double least = std::ranges::min(used);
  const Tensor is_last =
      (host_tensor(loss.layout().for_each_value([&](size_t i) { return depths[i]; })) == least)
          .to(space.device());
  // How far the most effective of those values would have to move to make up for the residuals.
  const double unit = std::sqrt(squares / linear.agreed((loss.column_squares() * is_last).max()));
  Tensor factors;
  if (unit > kLeastUnit && std::isfinite(unit)) {
    space.take_own(
        factors,
        at::ones_like(loss.point()).masked_fill_(is_last, std::max(1 / (unit * unit), 1e-30)));
  }
  return factors;
}

}  // namespace torchqn::detail
