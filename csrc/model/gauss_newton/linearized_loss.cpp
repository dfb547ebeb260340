#include "model/gauss_newton/linearized_loss.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/constant_pad_nd.h>

#include "distributed/shared_outcome.h"
#include "graph/hooks.h"
#include "model/fit/linear_fit.h"
#include "model/gauss_newton/solvers/normal_matrices.h"
#include "model/gauss_newton/sparse/sparse_structure.h"
#include "residuals/loss/exact_model.h"

namespace torchqn::detail {
namespace {

Tensor decays_of(const Objective& objective) {
  if (objective.config().weight_decays.empty()) {
    return {};
  }
  const VectorSpace& space = objective.layout().space();
  const Tensor decays = space.new_vector().zero_();
  objective.add_decay(decays, space.new_vector().fill_(1));
  return space.whole(decays);
}

/// Over all ranks, with weight decay. `has_terms` says whether the loss has a penalty on any rank.
std::optional<Linearization::Penalty> penalty_of(const VectorSpace& space, const Residuals& squares,
                                                 bool has_terms, const Tensor& decays,
                                                 const Tensor& point) {
  if (!has_terms && !decays.defined()) {
    return std::nullopt;
  }
  Linearization::Penalty penalty = {.slopes = squares.penalty_slopes().clone(),
                                    .curvatures = squares.penalty_curvatures().clone()};
  if (has_terms) {
    space.collectives().all_reduce(penalty.slopes);
    space.collectives().all_reduce(penalty.curvatures);
  }
  if (decays.defined()) {
    penalty.curvatures.add_(decays, 0.5);
    penalty.slopes.addcmul_(decays, point, 0.5);
  }
  return penalty;
}

StepLimits limits_of(const Box& box, const Point& point, const VectorSpace& space) {
  // A step to its limit must pass the bound in spite of rounding, so that it ends exactly on it.
  const double excess = 1 + (16 * epsilon_of(space.dtype()));
  const Tensor x = space.whole(point.x);
  const Tensor lower = (space.whole(box.lower()) - x) * excess;
  const Tensor upper = (space.whole(box.upper()) - x) * excess;
  return {.lower = lower,
          .upper = upper,
          .is_pressed = is_pressed(lower, upper, space.whole(point.gradient))};
}

/// The rows of J that give Newton's model. A value that stays where it is must not make the matrix
/// of the others indefinite.
FoundJacobian root_of_newtons_model(const Objective& objective, const Residuals& squares,
                                    const StepLimits* limits) {
  Tensor matrix = squares.newton_matrix();
  for (const Tensor& is_held :
       {squares.held(), limits == nullptr ? Tensor() : limits->is_pressed}) {
    if (is_held.defined()) {
      matrix =
          matrix.masked_fill(is_held | is_held.unsqueeze(1), 0).diagonal_scatter(matrix.diagonal());
    }
  }
  return found_as_matrix(
      at::constant_pad_nd(roots_of_magnitudes(matrix.unsqueeze(0))[0], {0, 0, 0, 1}),
      JacobianMethod::Columns, objective.layout().parameters().size(),
      [&](size_t i) { return objective.last_call().is_used[i] != 0; });
}

}  // namespace

LinearizedLoss::LinearizedLoss(Objective& objective, const Point& point, JacobianFinder& finder,
                               Simulation* simulation, SolverOptions options,
                               std::shared_ptr<const SparseStructure> earlier)
    : budget_{.options = options} {
  const VectorSpace& space = objective.layout().space();
  const LossGraph graph = *objective.last_call().loss_graph;
  const HookPause pause(graph.hooked_nodes);
  const std::vector<int64_t> rows = read_loss(objective, graph);
  if (const Box* box = objective.box()) {
    limits_ = limits_of(*box, point, space);
  }
  auto jacobian = find_jacobian(objective, point, finder, simulation, c10::sum_integers(rows));
  squares_->release_graph();
  if (const auto* sparse = SparseJacobian::of(*jacobian)) {
    budget_.sparse = SparseStructure::of(*sparse, std::move(earlier), budget_.options.max_bytes,
                                         space.wide_options());
  }
  point_ = space.whole(point.x).clone();
  decays_ = decays_of(objective);
  linear_ = std::make_unique<Linearization>(
      space, squares_->values(), std::move(jacobian),
      penalty_of(space, *squares_, has_penalty_terms_, decays_, point_), rows);
}

std::vector<int64_t> LinearizedLoss::read_loss(const Objective& objective, const LossGraph& graph) {
  const VectorSpace& space = objective.layout().space();
  const Collectives& collectives = space.collectives();
  const int64_t ranks = collectives.size();
  SolverOptions& options = budget_.options;
  // A rank that refuses its own part of the loss must not leave the others waiting.
  SharedOutcome reading(collectives, "reading the loss as squares", [&] {
    squares_ = graph.read
                   ? graph.read->squares
                   : std::make_shared<Residuals>(graph, objective.layout(),
                                                 objective.sign() / static_cast<double>(ranks));
    if (!options.solver && !squares_->likelihood().empty()) {
      refuse(
          "StochasticGaussNewton needs a loss that is a sum of squares, but a term of this one is "
          "not (look at ",
          squares_->likelihood(),
          "). Use LevenbergMarquardt on a full batch, or Adam on minibatches");
    }
  });
  std::vector<double> counts(ranks);
  std::array<double, 5> flags{};
  auto& [is_robust, has_penalty, is_likelihood, is_newtons, negated_limit] = flags;
  // The ranks' devices may differ in size, and all must choose their solver by the smallest.
  negated_limit = -std::min(static_cast<double>(options.max_bytes), 0x1p62);
  if (squares_) {
    counts[collectives.rank()] = static_cast<double>(squares_->values().numel());
    is_robust = squares_->weighted().is_robust() ? 1 : 0;
    is_newtons = squares_->newton_matrix().defined() ? 1 : 0;
    has_penalty = squares_->has_penalty() ? 1 : 0;
    is_likelihood = squares_->likelihood().empty() ? 0 : 1;
  }
  reading.share(space.readback(),
                [&](Readback& readback) { readback.add_flags(counts).add_flags(flags); });
  options.max_bytes = static_cast<int64_t>(-negated_limit);
  is_newtons_ = is_newtons != 0;
  is_robust_ = is_robust != 0;
  has_penalty_terms_ = has_penalty != 0;
  is_likelihood_ = is_likelihood != 0;
  return {counts.begin(), counts.end()};
}

std::shared_ptr<const Jacobian> LinearizedLoss::find_jacobian(Objective& objective,
                                                              const Point& point,
                                                              JacobianFinder& finder,
                                                              Simulation* simulation,
                                                              int64_t all_rows) {
  const VectorSpace& space = objective.layout().space();
  const SolverOptions& options = budget_.options;
  const int64_t columns = space.shape().whole_size;
  const MemoryLimit memory = memory_limit_for(options, all_rows, columns, space.device());
  const ReadLoss* read = objective.last_call().loss_graph->read.get();
  differences_ = read == nullptr ? nullptr : read->differences;
  FoundJacobian found;
  std::array<double, 3> facts{};
  auto& [is_network, lacks_rows, jacobian_values] = facts;
  const auto instead_of_rows = [&] {
    differences_ =
        simulation == nullptr ? nullptr : simulation->instead_of_rows(objective, point, *squares_);
    return differences_ ? differences_->matrix : Tensor();
  };
  SharedOutcome(space.collectives(), "the Jacobian", [&] {
    if (squares_->newton_matrix().defined()) {
      found = root_of_newtons_model(objective, *squares_, limits());
    } else if (read != nullptr && read->jacobian) {
      found = *read->jacobian;
    } else {
      const RowSource source = {.blocks = squares_->blocks(),
                                .factors = squares_->weighted().root_weights,
                                .held = squares_->held(),
                                .instead_of_rows = instead_of_rows};
      const auto poll = [&] { objective.closure().poll(); };
      const auto sparse = may_be_sparse(options, space)
                              ? finder.find_sparse(source, squares_->leaves(), memory, poll,
                                                   options.solver == Solver::Sparse)
                              : std::nullopt;
      found = sparse ? *sparse
                     : finder.find(source, squares_->leaves(), memory, poll,
                                   when_to_use_products(options, all_rows, columns));
    }
    is_network = found.is_network ? 1 : 0;
    lacks_rows = found.jacobian->has_rows() ? 0 : 1;
    jacobian_values = found.jacobian->size_in_memory();
  }).share(space.readback(), [&](Readback& readback) { readback.add_flags(facts); });
  methods_ = std::move(found.methods);
  detour_ = std::move(found.detour);
  is_network_ = is_network != 0;
  budget_.has_rows = lacks_rows == 0;
  budget_.spare_values =
      (static_cast<double>(options.max_bytes) / sizeof(double)) - jacobian_values;
  return std::move(found.jacobian);
}

const FitAnalysis& LinearizedLoss::analysis() const {
  return analysis_ ? *analysis_ : analysis_.emplace(linear_fit_of(*this));
}

const Tensor& LinearizedLoss::column_squares() const {
  if (!column_squares_.defined()) {
    column_squares_ = detail::column_squares(*linear_).add_(linear_->penalty_curvatures());
  }
  return column_squares_;
}

std::vector<double> LinearizedLoss::squares_on_host() const {
  std::vector<double> squares(point_.numel() + 1);
  const Tensor& residuals = linear_->residuals();
  linear_->space()
      .readback()
      .add(column_squares(), squares.data(), Merge::Max)
      .add(residuals.dot(residuals), &squares.back(), Merge::Sum)
      .fetch();
  return squares;
}

Tensor LinearizedLoss::residuals_of(const Objective& objective) const {
  const VectorSpace& space = linear_->space();
  Tensor values;
  SharedOutcome(space.collectives(), "reading the loss as squares", [&] {
    values = squares_->values_of(*objective.last_call().loss_graph);
  }).share(space.readback(), [](Readback& /*readback*/) {});
  return values;
}

}  // namespace torchqn::detail
