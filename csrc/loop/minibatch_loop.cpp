#include "loop/minibatch_loop.h"

#include <ATen/record_function.h>

#include "ops/ops.h"

namespace torchqn::detail {

Outcome MinibatchLoop::run(Workspace& workspace, Method& method, Reporter& reporter) {
  const VectorSpace& space = workspace.space;
  Objective& objective = workspace.objective;
  Point& current = workspace.current;
  CompactBFGS& model = *config_.model;
  History& history = model.history();

  Products products;
  objective.take_gradients(current, [&](Readback& readback) {
    products.request(readback, ops::dots(history.rows(), current.gradient));
  });
  reporter.started();
  const Objective::Call& call = objective.last_call();
  // A closure that returns nothing is how Lightning skips a batch. Without a closure, one step with
  // no gradients may be such a skip too.
  const bool lacks_gradients =
      !call.has_gradients && (call.returned_loss || !objective.closure().exists());
  const bool lacked_gradients = std::exchange(lacked_gradients_, lacks_gradients);
  if (!call.has_gradients) {
    return {Status::Stopped, lacks_gradients && (call.returned_loss || lacked_gradients)
                                 ? Cause::NoGradient
                                 : Cause::None};
  }
  const Outcome non_finite(Status::NonFinite,
                           workspace.report.total_iterations > 0 ? Cause::Divergence : Cause::None);
  if (!current.summary.is_finite() ||
      (objective.last_call().returned_loss && !current.is_finite())) {
    return non_finite;
  }
  history.remember(current, products.column(0, history.gram().rows()));
  learn(workspace, model);

  RECORD_USER_SCOPE("torchqn::direction");
  const std::vector<double>& with_gradient = history.products_with(current);
  const std::vector<double> weights = model.coefficients(with_gradient);
  const double push =
      std::sqrt(squared_norm(history.gram(), weights, with_gradient, current.summary.squares()));
  const double velocity_bound = (config_.momentum * velocity_bound_) + push;
  const Rates& rates = method.inputs.rates;
  // No evaluation follows that would notice an overflow.
  if (!(rates.largest() * velocity_bound <= current.headroom())) {
    return non_finite;
  }
  reporter.iterating();
  velocity_bound_ = velocity_bound;
  space.combine(workspace.direction, current.gradient, history.rows(), weights);
  if (!velocity_.defined()) {
    space.allocated(velocity_).zero_();
  }
  space.combine(velocity_, velocity_, workspace.direction, {config_.momentum, 1.0});
  objective.move(workspace.trial, current,
                 rates.differ() ? rates.share(objective.layout(), velocity_) : velocity_,
                 -rates.largest());
  return end_minibatch_step(workspace, reporter);
}

void MinibatchLoop::learn(Workspace& workspace, CompactBFGS& model) {
  RECORD_USER_SCOPE("torchqn::update");
  const VectorSpace& space = workspace.space;
  const Point& current = workspace.current;
  if (averages_.has_started()) {
    averages_.add(space, current, config_.beta);
  } else {
    averages_.start_at(space, current.x, current.gradient);
  }
  if (++steps_in_period_ < config_.update_period) {
    return;
  }
  steps_in_period_ = 0;
  if (anchor_.has_started()) {
    Pair pair = {.s = anchor_.x, .y = anchor_.gradient, .next = current};
    space.combine(pair.s, pair.s, averages_.x, {-1.0, 1.0});
    space.combine(pair.y, pair.y, averages_.gradient, {-1.0, 1.0});
    if (config_.damping) {
      damp(space, pair.s, pair.y);
    }
    workspace.report.skipped_pairs += model.update(workspace, pair) ? 0 : 1;
  }
  anchor_.start_at(space, averages_.x, averages_.gradient);
}

// y becomes tau y + (1 - tau) s, with tau as large as keeps s'y / s's within its limits.
void MinibatchLoop::damp(const VectorSpace& space, const Tensor& s, Tensor& y) const {
  // Niu et al. always mix in a little of s, which bounds the model in the other directions too.
  constexpr double kMostKept = 0.99;
  const Products products = space.dots({y, s}, s);
  const double curvature = products.at(0, 0) / products.at(1, 0);
  const double limited = std::clamp(curvature, config_.min_curvature, config_.max_curvature);
  const double kept =
      limited == curvature ? kMostKept : std::min(kMostKept, (limited - 1) / (curvature - 1));
  space.combine(y, y, s, {kept, 1 - kept});
}

void MinibatchLoop::transfer(StateArchive& archive) {
  averages_.transfer(archive, "average");
  anchor_.transfer(archive, "anchor");
  archive.count("steps_in_period", steps_in_period_);
  archive.vector("velocity", velocity_);
  archive.magnitude("speed_limit", velocity_bound_);
}

}  // namespace torchqn::detail
