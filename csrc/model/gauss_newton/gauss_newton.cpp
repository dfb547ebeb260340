#include "model/gauss_newton/gauss_newton.h"

#include "graph/hooks.h"
#include "model/fit/degeneracy.h"
#include "model/fit/linear_fit.h"
#include "model/fit/sparse_fit.h"
#include "residuals/loss/exact_model.h"

namespace torchqn::detail {

namespace {

/// Whether a loss of few values has a short graph, with nothing that could change its gradient.
bool is_plain(const Objective& objective, const LossGraph& graph) {
  const Layout& layout = objective.layout();
  const auto is_simple = [](const Parameter& own) {
    return own.aliases.empty() && !own.tensor.is_complex();
  };
  if (layout.space().shape().whole_size > JacobianFinder::kMostColumns ||
      layout.space().collectives().is_distributed() || !graph.loss.defined() ||
      !graph.loss.requires_grad() || !std::ranges::all_of(layout.parameters(), is_simple) ||
      any_defined(objective.closure().stored_gradients()) || has_gradient_reducer(layout)) {
    return false;
  }
  const Graph nodes({edge_of(graph.loss)});
  return std::ssize(nodes.nodes()) < Simulation::kLeastNodes && !nodes.has_custom_nodes() &&
         hooked_nodes(nodes).empty() && std::isfinite(graph.loss.item<double>());
}

}  // namespace

Closure::Result GaussNewton::add_gradients(Objective& objective, const Point& point,
                                           LossGraph graph) {
  if (simulation_.is_in_use() || config_.solver == Solver::Sparse || !is_plain(objective, graph)) {
    return simulation_.add_gradients(objective, point, std::move(graph));
  }
  try {
    const auto squares = std::make_shared<Residuals>(graph, objective.layout(), objective.sign());
    const RowSource source = {.blocks = squares->blocks(),
                              .factors = squares->weighted().root_weights};
    const MemoryLimit memory = memory_limit_for(config_, squares->values().numel(),
                                                space_.shape().whole_size, space_.device());
    graph.read = std::make_shared<ReadLoss>(
        ReadLoss{.squares = squares,
                 .jacobian = finder_.find_by_columns(source, squares->leaves(), memory)});
  } catch (const c10::Error&) {
    // If the point is accepted, its model meets the same error.
    graph.read = nullptr;
  }
  return graph.read && graph.read->jacobian ? with_known_jacobian(objective, std::move(graph))
                                            : with_gradients(objective.closure(), std::move(graph));
}

void GaussNewton::configure(Config config) {
  TORCH_CHECK_VALUE(!space_.shape().is_sharded,
                    "a Gauss-Newton method does not support sharded parameters, such as those of "
                    "FSDP2. Use DDP, or SSBroyden with a history_size");
  TORCH_CHECK_VALUE(
      config.solver != Solver::Sparse || !space_.collectives().is_distributed(),
      "solver='sparse' does not work on several ranks. Use solver='auto', or one process");
  config_ = config;
  simulation_.configure(config.max_bytes);
}

const LinearizedLoss& GaussNewton::linearize(Workspace& workspace, const Point& point) {
  Objective& objective = workspace.objective;
  // Products come from the graph, which no longer holds once the parameters have moved.
  if (linearization_ && point_id_ == point.id &&
      (linearization_->budget().has_rows || objective.has_loss_graph_at(point))) {
    return *linearization_;
  }
  linearization_.reset();
  final_graph_ = nullptr;
  point_id_ = point.id;
  if (!objective.has_loss_graph_at(point)) {
    objective.evaluate_again(workspace.trial, point);
    objective.adopt_graph(point);
  }
  const LinearizedLoss& loss =
      linearization_.emplace(objective, point, finder_, config_.solver ? &simulation_ : nullptr,
                             config_, sparse_structure_);
  sparse_structure_ = loss.budget().sparse;
  if (const std::optional<Detour>& detour = loss.detour();
      detour && !has_warned_of_detour_ &&
      (detour->to_rows == Detour::Obstacle::None || config_.solver == Solver::Auto)) {
    if (const auto warning = warning_of(*detour, loss.layout(), loss.linear().all_rows(),
                                        space_.shape().whole_size)) {
      has_warned_of_detour_ = true;
      TORCH_WARN(*warning);
    }
  }
  return loss;
}

const LinearizedLoss& GaussNewton::last(const char* function) const {
  TORCH_CHECK(
      linearization_, function,
      " needs the Jacobian of a step(), which is not saved with the state. Call step() first");
  return *linearization_;
}

std::optional<FitMinimum> GaussNewton::assess_fit(Workspace& workspace, double epsilon) {
  // A run that has just been loaded has no model yet to tell whether it is sparse.
  const bool is_sparse =
      linearization_ ? sparse_structure_ != nullptr : may_be_sparse(config_, space_);
  if (!LinearizedLoss::is_small(space_) && !is_sparse) {
    return std::nullopt;
  }
  const LinearizedLoss& loss = linearize(workspace, workspace.current);
  if (loss.is_large_and_sparse()) {
    std::optional<FitMinimum> fit =
        SparseFit(loss, {}, std::max(epsilon, loss.squares().epsilon())).minimum();
    if (fit) {
      const Tensor whole = std::exchange(fit->step, {});
      space_.take_own(fit->step, whole.to(space_.wide_options()));
    }
    return fit;
  }
  if (!loss.is_small() || !loss.budget().has_rows || loss.is_newtons()) {
    return std::nullopt;
  }
  const bool holds_some = epsilon < epsilon_of(loss.layout().dtypes().back());
  const FitAnalysis analysis =
      holds_some ? FitAnalysis(loss.analysis().fits(), std::max(epsilon, loss.squares().epsilon()))
                 : loss.analysis();
  const std::optional<FitAssessment> assessment = assessment_of(loss, analysis);
  if (!assessment) {
    return std::nullopt;
  }
  FitMinimum fit = {*assessment, {}};
  space_.take_own(fit.step, analysis.steps()[0].to(space_.wide_options()));
  return fit;
}

Degeneracy GaussNewton::end_run(Workspace& workspace) {
  const Point& point = workspace.current;
  const bool is_at_hand =
      (linearization_ && point_id_ == point.id) || workspace.objective.has_loss_graph_at(point);
  if (!is_at_hand && workspace.objective.evaluations_left() <= 0) {
    return Degeneracy::None;
  }
  const LinearizedLoss& loss = linearize(workspace, point);
  Objective& objective = workspace.objective;
  const bool keeps_graph = config_.solver && loss.differences() == nullptr &&
                           (loss.is_small() || (loss.is_likelihood() &&
                                                space_.shape().whole_size <= kMostValuesOfHessian));
  if (keeps_graph && !objective.has_loss_graph_at(point) && objective.evaluations_left() > 0) {
    objective.evaluate_again(workspace.trial, point);
    objective.adopt_graph(point);
  }
  // To write the parameters back would outdate a graph that the covariance may still need.
  if (objective.has_loss_graph_at(point)) {
    objective.accept();
    final_graph_ = keeps_graph ? objective.last_call().loss_graph : nullptr;
  }
  return degeneracy_of(loss, workspace);
}

}  // namespace torchqn::detail
