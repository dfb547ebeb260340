#include "model/gauss_newton/simulation.h"

#include <ATen/SequenceNumber.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/empty_like.h>
#include <ATen/record_function.h>

#include "graph/giving_way.h"
#include "graph/hooks.h"
#include "model/gauss_newton/linearized_loss.h"

namespace torchqn::detail {
namespace {

/// Beyond this many values, a batch of backward passes is the cheaper way.
constexpr int64_t kMostValues = 60;
constexpr int64_t kLeastNodes = Simulation::kLeastNodes;

bool is_finite(const LossGraph& graph) {
  return graph.loss.defined() && graph.loss.isfinite().all().item<bool>();
}

/// The backward pass of an adjoint method can cost as much as a whole fit, and is less accurate
/// than the differences. So it is left out, unless something may change the gradient.
bool is_plain_adjoint(const Graph& graph, const Closure& closure) {
  const auto is_adjoint = [](const Edge& own) {
    return is_custom(*own.function) &&
           own.function->name().find("AdjointMethod") != std::string::npos;
  };
  return std::ranges::any_of(graph.nodes(), is_adjoint) && hooked_nodes(graph).empty() &&
         !any_defined(closure.stored_gradients());
}

/// Whether there is more to gain from differences than their lower accuracy costs. `hidden_nodes`
/// are those that a custom backward has made, as an adjoint method does.
bool is_simulation(const Graph& graph, const Layout& layout, int64_t hidden_nodes) {
  // The steps of a simulation use the same parameters again and again, where a network has layers.
  constexpr int64_t kLeastSteps = 25;
  constexpr int64_t kMostValuesWithoutSteps = 10;
  constexpr int64_t kMostValuesOfLayers = 20;
  if (std::ssize(graph.nodes()) + hidden_nodes < kLeastNodes) {
    return false;
  }
  std::vector<int64_t> uses(graph.nodes().size());
  for (const Edge& node : graph.nodes()) {
    for (const Edge& operand : node.function->next_edges()) {
      if (operand.is_valid()) {
        ++uses[graph.place_of(operand)];
      }
    }
  }
  const bool has_steps = hidden_nodes >= kLeastNodes || std::ranges::max(uses) >= kLeastSteps;
  const bool has_layers = std::ranges::any_of(
      layout.parameters(), [](const Parameter& own) { return own.tensor.dim() >= 2; });
  const int64_t values = layout.space().shape().whole_size;
  if (!has_steps) {
    return values <= kMostValuesWithoutSteps && std::ssize(graph.nodes()) >= 2 * kLeastNodes;
  }
  return !has_layers || values <= kMostValuesOfLayers;
}

/// Those of the parameters that have a gradient, unless their bounds are equal.
Tensor movable_values(const Objective& objective, const std::function<bool(size_t)>& is_used) {
  const Tensor of_used = host_tensor(objective.layout().for_each_value(is_used)) != 0;
  const Box* box = objective.box();
  return box == nullptr ? of_used : of_used & (box->lower() < box->upper()).cpu();
}

/// Differences see through `detach()`, and not through a backward that is no derivative.
bool agrees(const Differences& differences, const Residuals& squares, const Tensor& gradient,
            const Tensor& is_used) {
  // An adaptive solver's backward holds its steps still, and so is far off at a loose tolerance.
  constexpr double kTolerance = 0.25;
  const Tensor sizes = 2 * ((differences.matrix.norm(2, {0}) *
                             (squares.values().norm() + (differences.noise / kTolerance))) +
                            squares.penalty_slopes().abs());
  const Tensor errors =
      ((2 * (differences.matrix.t().mv(squares.values()) + squares.penalty_slopes())) - gradient)
          .abs();
  return ((errors <= (kTolerance + differences.error) * sizes).cpu() | ~is_used).all().item<bool>();
}

}  // namespace

Closure::Result with_known_jacobian(Objective& objective, LossGraph graph) {
  const Residuals& squares = *graph.read->squares;
  const FoundJacobian& found = *graph.read->jacobian;  // NOLINT(bugprone-unchecked-optional-access)
  const Tensor half =
      found.jacobian->transposed_times(squares.values()).add_(squares.penalty_slopes());
  const std::vector<size_t> used = squares.leaves().behind(edge_of(graph.loss));
  Closure::Result result;
  result.loss = graph.loss;
  result.left_graph = true;
  result.gradients = squares.leaves().split(half.mul_(2 * objective.sign()));
  for (size_t i = 0; i < result.gradients.size(); ++i) {
    const Tensor& parameter = objective.layout().parameters()[i].tensor;
    const bool is_used =
        found.methods[i] != JacobianMethod::Unused || std::ranges::count(used, i) > 0;
    result.gradients[i] =
        is_used ? at::empty_like(parameter).copy_(result.gradients[i].view(parameter.sizes()))
                : Tensor();
  }
  objective.closure().store_gradients(result.gradients);
  result.loss_graph = std::make_shared<LossGraph>(std::move(graph));
  return result;
}

bool Simulation::is_possible(const Objective& objective, const LossGraph& graph,
                             int64_t rows) const {
  const Layout& layout = objective.layout();
  const int64_t values = layout.space().shape().whole_size;
  constexpr double kCopies = 4;
  const auto is_plain = [](const Parameter& own) {
    return own.aliases.empty() && !own.tensor.is_complex();
  };
  return values > 0 && values <= kMostValues && !layout.space().collectives().is_distributed() &&
         !layout.has_master_copy() && std::ranges::all_of(layout.parameters(), is_plain) &&
         graph.hooked_nodes.empty() && !any_defined(graph.held) &&
         objective.evaluations_left() > (2 * values) + 4 &&
         kCopies * sizeof(double) * static_cast<double>(rows * values) <=
             static_cast<double>(max_bytes_);
}

Closure::Result Simulation::evaluate(const Objective& objective, bool is_first) {
  if (is_first) {
    is_in_use_ = false;
    needs_graph_ = true;
  }
  // If the differences fail, one evaluation must be left for a graph.
  if (!needs_graph_ && objective.evaluations_left() > 0) {
    try {
      return evaluate_loss_graph(objective.closure(), is_first, /*needs_graph=*/false);
    } catch (const std::exception& error) {
      // The closure takes derivatives of its own.
      give_way(error);
      needs_graph_ = true;
    }
  }
  return evaluate_loss_graph(objective.closure(), is_first);
}

Closure::Result Simulation::add_gradients(Objective& objective, const Point& point,
                                          LossGraph graph) {
  if (graph.is_first) {
    return choose(objective, point, std::move(graph));
  }
  if (is_in_use_ && is_finite(graph)) {
    if (auto result = by_differences(objective, point, graph, std::nullopt)) {
      return std::move(*result);
    }
    is_in_use_ = false;
    needs_graph_ = true;
  }
  if (graph.is_without_graph) {
    graph = objective.call_again();
  }
  return with_gradients(objective.closure(), std::move(graph));
}

Closure::Result Simulation::choose(Objective& objective, const Point& point, LossGraph graph) {
  const Layout& layout = objective.layout();
  const Closure& closure = objective.closure();
  if (!is_possible(objective, graph, 0) || !is_finite(graph) || !graph.loss.requires_grad()) {
    return with_gradients(closure, std::move(graph));
  }
  const Graph nodes({edge_of(graph.loss)});
  std::optional<Closure::Result> of_autograd;
  int64_t hidden_nodes = kLeastNodes;
  if (!is_plain_adjoint(nodes, closure)) {
    const uint64_t nodes_before = at::sequence_number::peek();
    of_autograd = with_gradients(closure, std::move(graph));
    hidden_nodes = static_cast<int64_t>(at::sequence_number::peek() - nodes_before);
    graph = *of_autograd->loss_graph;
  }
  const auto by_autograd = [&] {
    needs_graph_ = true;
    return of_autograd ? *of_autograd : with_gradients(closure, graph);
  };
  if (!is_simulation(nodes, layout, hidden_nodes)) {
    return by_autograd();
  }
  graph.read = std::make_shared<ReadLoss>(
      ReadLoss{.squares = std::make_shared<Residuals>(graph, layout, objective.sign())});
  const Residuals& squares = *graph.read->squares;
  if (squares.newton_matrix().defined() ||
      !is_possible(objective, graph, squares.values().numel())) {
    return by_autograd();
  }
  const std::vector<size_t> used = squares.leaves().behind(edge_of(graph.loss));
  is_used_ = movable_values(objective, [&](size_t i) { return std::ranges::count(used, i) > 0; });
  is_last_resort_ = nodes.has_custom_nodes();
  needs_graph_ = !squares.are_returned();
  const std::optional<Closure::Result> result =
      by_differences(objective, point, graph, of_autograd);
  is_in_use_ = result.has_value();
  return result ? *result : by_autograd();
}

std::optional<Closure::Result> Simulation::by_differences(
    Objective& objective, const Point& point, LossGraph graph,
    const std::optional<Closure::Result>& autograds) {
  const Layout& layout = objective.layout();
  const auto squares = graph.read ? graph.read->squares
                                  : std::make_shared<Residuals>(graph, layout, objective.sign());
  const auto found = differences(objective, point, *squares);
  Tensor gradient;
  if (found && autograds) {
    objective.parameters().gather_gradient(gradient, autograds->gradients, objective.sign(),
                                           /*average=*/false);
  }
  if (!found ||
      (autograds && !agrees(*found, *squares, layout.space().whole(gradient), is_used_))) {
    return std::nullopt;
  }
  const std::vector<Tensor> is_used = squares->leaves().split(is_used_);
  const auto has_columns = [&](size_t i) { return is_used[i].any().item<bool>(); };
  graph.read = std::make_shared<ReadLoss>(ReadLoss{
      .squares = squares,
      .jacobian =
          found_as_matrix(found->matrix, JacobianMethod::Differences, is_used.size(), has_columns),
      .differences = found});
  return with_known_jacobian(objective, std::move(graph));
}

std::shared_ptr<const Differences> Simulation::instead_of_rows(Objective& objective,
                                                               const Point& point,
                                                               const Residuals& squares) {
  const VectorSpace& space = objective.layout().space();
  const LossGraph& graph = *objective.last_call().loss_graph;
  // Up to this many, exact rows are worth their passes. torch's own nodes take those in batches.
  const int64_t few_rows = Graph({edge_of(graph.loss)}).has_custom_nodes() ? 32 : 1000;
  const int64_t rows = squares.values().numel();
  if (rows <= std::max(few_rows, 4 * space.shape().whole_size) ||
      !is_possible(objective, graph, rows)) {
    return nullptr;
  }
  is_used_ =
      movable_values(objective, [&](size_t i) { return objective.last_call().is_used[i] != 0; });
  is_last_resort_ = true;
  const Tensor gradient = point.gradient.clone();
  objective.add_decay(gradient, -point.x);
  auto found = differences(objective, point, squares);
  return found && agrees(*found, squares, space.whole(gradient), is_used_) ? found : nullptr;
}

std::shared_ptr<const Differences> Simulation::differences(Objective& objective, const Point& point,
                                                           const Residuals& squares) {
  RECORD_USER_SCOPE("torchqn::differences");
  const VectorSpace& space = objective.layout().space();
  const Tensor x = wide_on_host(point.x);
  const Box* box = objective.box();
  Point trial;
  Tensor direction;
  const auto change_over = [&](const Tensor& move) {
    if (objective.evaluations_left() <= 1) {
      return Tensor();
    }
    space.take_own(direction, move.to(space.wide_options()));
    objective.evaluate_loss_along(trial, point, direction);
    const Tensor values = std::isfinite(trial.value)
                              ? squares.values_of(*objective.last_call().loss_graph)
                              : Tensor();
    return values.defined() ? values - squares.values() : values;
  };
  std::optional<Differences> found;
  objective.make_excursion(point, [&] {
    found = jacobian_by_differences(
        {.change_over = change_over,
         .residuals = squares.values(),
         .point = x,
         .lower = box == nullptr ? x - INFINITY : wide_on_host(box->lower()),
         .upper = box == nullptr ? x + INFINITY : wide_on_host(box->upper()),
         .is_used = is_used_,
         .dtype = space.dtype(),
         .epsilon = std::max(epsilon_of(space.dtype()), squares.epsilon()),
         .is_last_resort = is_last_resort_});
  });
  return found ? std::make_shared<Differences>(std::move(*found)) : nullptr;
}

}  // namespace torchqn::detail
