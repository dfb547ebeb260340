#include "loop/projected_momentum_loop.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/stack.h>

#include "model/gauss_newton/solvers/dense_solver.h"

namespace torchqn::detail {
namespace {

double damping_for(const Linearization& linear, double share) {
  std::array<double, 2> of_rows{};
  double of_penalty = 0;
  const Tensor& residuals = linear.residuals();
  const Tensor squared_norm = linear.jacobian().squared_norm(residuals.options());
  linear.space()
      .readback()
      .add(at::stack({residuals.dot(residuals), squared_norm}), of_rows.data(), Merge::Sum)
      .add(linear.penalty_curvatures().sum(), &of_penalty, Merge::Mean)
      .fetch();
  const double squares = of_rows[0];
  const double trace = of_rows[1] + of_penalty;
  // This share of the trace keeps digits in the Cholesky factor, also when a batch is fitted
  // exactly.
  constexpr double kLeastShare = 1e-12;
  // The sum of squares falls as the fit improves, until noise in the data holds it up. Far from the
  // data it would drown the matrix, and the steps would crawl along the gradient. Where the matrix
  // is zero, any damping gives the same step.
  return trace == 0 ? 1 : std::max(share * std::min(squares, trace), kLeastShare * trace);
}

}  // namespace

Tensor ProjectedMomentumLoop::next_direction(const Linearization& linear) const {
  const Tensor& residuals = linear.residuals();
  const double damping = damping_for(linear, config_.damping);
  DenseSolver system({.linear = linear, .scales = {}, .damping = damping});
  system.factor(damping);
  if (!direction_.defined()) {
    return system.solve(residuals, linear.penalty_slopes()).step;
  }
  const Tensor kept = linear.space().whole(direction_) * config_.momentum;
  return system
      .solve(residuals + linear.jacobian().times(kept),
             linear.penalty_slopes().addcmul(linear.penalty_curvatures(), kept))
      .step.add_(kept);
}

Outcome ProjectedMomentumLoop::run(Workspace& workspace, Method& method, Reporter& reporter) {
  const VectorSpace& space = workspace.space;
  Objective& objective = workspace.objective;
  Point& current = workspace.current;
  if (const std::optional<Outcome> outcome = evaluate_start(workspace, reporter)) {
    return *outcome;
  }
  space.take_own(workspace.direction,
                 next_direction(config_.model->linearize(workspace, current).linear()));
  const Summary summary =
      space.summary(space.combine(workspace.direction, workspace.direction, {}, {1.0}));
  const Rates& rates = method.inputs.rates;
  const double step = std::min(rates.largest(), config_.max_step / summary.norm());
  // No evaluation follows that would notice an overflow.
  if (!summary.is_finite() || !(step * summary.largest() <= current.headroom())) {
    return Status::NonFinite;
  }
  reporter.iterating();
  std::swap(direction_, workspace.direction);
  objective.move(
      workspace.trial, current,
      step > 0 && rates.differ() ? rates.share(objective.layout(), direction_) : direction_, step);
  return end_minibatch_step(workspace, reporter);
}

}  // namespace torchqn::detail
