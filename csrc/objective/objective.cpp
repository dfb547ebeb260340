#include "objective/objective.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/zeros.h>

#include <algorithm>

#include "distributed/shared_outcome.h"
#include "graph/hooks.h"
#include "objective/loss_graph.h"
#include "objective/loss_noise.h"
#include "ops/box_ops.h"

namespace torchqn::detail {
namespace {

constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();

/// Facts about a call of the closure, each 1 if it holds on any rank.
enum Flag : std::uint8_t {
  kNoLoss,
  kDetached,
  kHasGradients,
  kUsedGraph,
  kNoGraph,
  kOutdated,
  kOpaque,
  kEpsilon,
  kFlags
};

std::array<double, kFlags> flags_of(const Closure::Result& result) {
  std::array<double, kFlags> flags{};
  flags[kNoLoss] = result.loss.defined() ? 0 : 1;
  flags[kDetached] = result.is_detached ? 1 : 0;
  flags[kHasGradients] = any_defined(result.gradients) ? 1 : 0;
  flags[kUsedGraph] = result.left_graph ? 0 : 1;
  flags[kNoGraph] = result.has_graph ? 0 : 1;
  flags[kOutdated] = result.is_outdated ? 1 : 0;
  flags[kOpaque] = result.is_opaque ? 1 : 0;
  flags[kEpsilon] = result.loss.defined() ? epsilon_of(result.loss.scalar_type()) : 0;
  return flags;
}

}  // namespace

std::optional<Box> Objective::make_box(const std::vector<c10::IValue>& bounds) {
  if (space_.shape().whole_size == 0 || std::ranges::all_of(bounds, &c10::IValue::isNone)) {
    return std::nullopt;
  }
  return box_ && box_->is_still(bounds) ? *box_ : Box(layout_, parameters_, bounds);
}

void Objective::configure(ObjectiveConfig config, std::optional<Box> box) {
  loss_scale_.attach(config.scaler);
  box_ = std::move(box);
  config_ = std::move(config);
  groups_ = config_.weight_decays.size();
  if (std::ranges::all_of(config_.weight_decays, [](double decay) { return decay == 0; })) {
    config_.weight_decays.clear();
  }
}

void Objective::set_weight_decay(double decay, Tensor factors) {
  config_.decay_factors = std::move(factors);
  config_.weight_decays.assign(decay == 0 ? 0 : groups_, decay);
}

void Objective::end() {
  closure_ = nullptr;
  accepted_gradients_.clear();
  last_call_ = {};
}

void Objective::add_decay(const Tensor& out, const Tensor& vector) const {
  if (config_.weight_decays.empty()) {
    return;
  }
  const Tensor pulled = config_.decay_factors.defined() ? vector * config_.decay_factors : vector;
  layout_.for_runs([&](const Span& span) { return config_.weight_decays[layout_.group_of(span)]; },
                   [&](int64_t offset, int64_t length, double decay) {
                     if (decay != 0) {
                       Tensor part = out.narrow(0, offset, length);
                       space_.combine(part, part, pulled.narrow(0, offset, length), {1.0, decay});
                     }
                   });
}

void Objective::request_gradient(Readback& readback, Point& point, TensorList gradients,
                                 const Tensor& direction) {
  Tensor summary = parameters_.gather_gradient(
      point.gradient, gradients, sign() / loss_scale_.value(), config_.reduce_gradients, direction);
  if (!config_.weight_decays.empty()) {
    add_decay(point.gradient, point.x);
    summary = space_.combine(point.gradient, point.gradient, {}, {1.0});
    if (direction.defined()) {
      summary.narrow(0, 0, 1).copy_(ops::dots(point.gradient, direction)[0]);
    }
  }
  if (box_) {
    readback.add(ops::free_largest(point.x, point.gradient, box_->lower(), box_->upper()),
                 &point.optimality, Merge::Max);
  }
  point.summary.request(readback, summary);
}

Tensor Objective::penalty_at(const Point& point) const {
  Tensor penalty = at::zeros({1, 1}, space_.wide_options());
  const Tensor pulled = config_.decay_factors.defined() ? point.x * config_.decay_factors : point.x;
  layout_.for_runs([&](const Span& span) { return config_.weight_decays[layout_.group_of(span)]; },
                   [&](int64_t offset, int64_t length, double decay) {
                     if (decay != 0) {
                       const Tensor part = point.x.narrow(0, offset, length);
                       penalty.add_(ops::dots(part, pulled.narrow(0, offset, length)), decay / 2);
                     }
                   });
  return penalty;
}

bool Objective::can_rejoin() const {
  // A Gauss-Newton method runs no backward() that DDP would take part in.
  const bool is_reduced = !config_.is_least_squares && has_gradient_reducer(layout_);
  const bool is_wrapped = is_reduced || space_.shape().is_sharded;
  const std::optional<uint64_t> usual = closure_collectives_.usual();
  bool has_done_backward = closure_->has_stored_gradients(/*all=*/!usual);
  // DDP waits for gradients once its forward is done, and any will do to release the others.
  if (is_reduced) {
    const uint64_t before = closure_collectives_.made();
    has_done_backward = closure_->try_backward_of_zeros() &&
                        (has_done_backward || closure_collectives_.made() > before);
  }
  return usual == 0 ||
         (is_wrapped ? has_done_backward && closure_collectives_.made() >= usual.value_or(1)
                     : closure_collectives_.made() >= usual.value_or(0));
}

void Objective::warn_of_doubts(const Closure::Result& result, const Point& point) {
  if (result.has_ignored_changes && !std::exchange(has_warned_of_changes_, true)) {
    TORCH_WARN(
        "torchqn: a hook or the closure changes the gradient, as clipping does. A Gauss-Newton "
        "method ignores that, and follows the gradient of the loss. To limit its steps, use "
        "max_step");
  }
  // A value that is never negative has the same minimum as its square.
  if (result.loss_graph && result.loss_graph->may_be_a_residual && !config_.maximize &&
      point.loss < 0 && !std::exchange(has_warned_of_shape_, true)) {
    TORCH_WARN("torchqn: the closure returned a negative value of shape ", result.loss.sizes(),
               ", which is read as the loss. If it is a single residual, return its square. If it "
               "is the loss, return loss.sum() to silence this warning");
  }
}

void Objective::measure(Point& point, const Tensor& direction,
                        const std::function<Closure::Result()>& call, const Request& also_read,
                        bool is_evaluated, bool has_gradient) {
  last_call_ = {};
  Closure::Result result;
  SharedOutcome outcome(
      space_.collectives(), "the closure", closure_collectives_, [&] { result = call(); },
      [&] { return can_rejoin(); });
  result.gradients.resize(layout_.parameters().size());

  double penalty = 0;
  std::array<double, kFlags> flags = flags_of(result);
  outcome.share(space_.readback(), [&](Readback& readback) {
    if (has_gradient) {
      request_gradient(readback, point, result.gradients, direction);
    } else {
      space_.allocated(point.gradient).zero_();
      point.summary = {};
    }
    if (!config_.weight_decays.empty()) {
      readback.add(penalty_at(point), &penalty, Merge::Sum);
    }
    point.precision.request(readback, layout_, point.x, point.gradient);
    // A flag says that there is no loss, since a NaN would trip NCCL's check for them.
    readback.add(result.loss.defined() ? result.loss : host_tensor({0.0}), &point.loss,
                 Merge::Mean);
    also_read(readback.add_flags(flags));
  });
  point.loss = flags[kNoLoss] == 0 ? point.loss : kNaN;
  if (flags[kOutdated] != 0) {
    throw LayoutOutdated(result.loss, /*has_left_gradients=*/!is_evaluated);
  }
  TORCH_CHECK_VALUE(flags[kDetached] == 0 || !std::isfinite(point.loss),
                    "the closure gave no gradient: it must call backward(), or return a loss that "
                    "is still attached to the parameters' graph; it returned ",
                    point.loss);

  warn_of_doubts(result, point);

  point.value = (sign() * point.loss) + penalty;
  point.optimality = box_ ? point.optimality : point.summary.largest();
  point.id = graph_id_ = ++last_id_;
  loss_epsilon_ = flags[kEpsilon];
  std::vector<double> is_used(result.gradients.size());
  std::ranges::transform(result.gradients, is_used.begin(),
                         [](const Tensor& gradient) { return gradient.defined() ? 1 : 0; });
  last_call_ = {.loss = result.loss,
                .returned_loss = flags[kNoLoss] == 0,
                .has_gradients = flags[kHasGradients] != 0,
                .left_graph = flags[kUsedGraph] == 0,
                .is_opaque = flags[kOpaque] != 0,
                .is_used = std::move(is_used),
                .graph = flags[kNoGraph] == 0 ? std::move(result.gradients) : std::vector<Tensor>(),
                .loss_graph = std::move(result.loss_graph)};
}

Closure::Result Objective::call_for_squares(const Point& point, Need need, bool is_first) {
  GradientSource* source = need == Need::Gradient ? nullptr : config_.gradient_source;
  Closure::Result result = source != nullptr ? source->evaluate(*this, is_first)
                                             : evaluate_loss_graph(*closure_, is_first);
  if (need == Need::Nothing || result.is_outdated) {
    return result;
  }
  return need == Need::Gradient ? with_gradients(*closure_, *result.loss_graph)
                                : add_gradients(point, *result.loss_graph);
}

void Objective::evaluate(Point& point, const Tensor& direction, Need need,
                         const Request& also_read) {
  const double first_scale = loss_scale_.value();
  const auto call = [&] {
    const bool is_first = std::exchange(is_first_call_, false);
    if (config_.is_least_squares) {
      return call_for_squares(point, need, is_first);
    }
    const bool keep_graph = need == Need::GradientWithGraph && !loss_scale_.is_active() &&
                            !closure_->has_proxy_parameters();
    return closure_->evaluate(loss_scale_.value(), keep_graph, is_first);
  };
  while (true) {
    if (evaluations_left() <= 0) {
      throw BudgetSpent();
    }
    ++report_.evaluations;
    measure(point, direction, call, also_read, /*is_evaluated=*/true, need != Need::Nothing);
    if (point.summary.is_finite() || !std::isfinite(point.loss)) {
      return;
    }
    if (!loss_scale_.back_off()) {
      loss_scale_.return_to(first_scale);
      return;
    }
    if (evaluations_left() <= 0) {
      return;
    }
  }
}

void Objective::evaluate_start(Point& point) {
  Tensor of_x = parameters_.read(point.x);
  if (box_) {
    box_->project(point.x);
    parameters_.write(point.x);
    parameters_.accept();
    of_x = space_.combine(point.x, point.x, {}, {1.0});
  }
  has_moved_ = false;
  Summary summary;
  evaluate(point, {}, gradient_need(/*keep_graph=*/true),
           [&](Readback& readback) { summary.request(readback, of_x); });
  point.magnitude = summary.largest();
  keep_gradients();
}

void Objective::take_gradients(Point& point, const Request& also_read) {
  Summary summary;
  report_.evaluations += closure_->exists() ? 1 : 0;
  const Tensor of_x = parameters_.read(point.x);
  measure(
      point, {}, [&] { return closure_->take_gradients(); },
      [&](Readback& readback) {
        summary.request(readback, of_x);
        also_read(readback);
      },
      /*is_evaluated=*/false);
  point.magnitude = summary.largest();
}

Tensor Objective::move(Point& point, const Point& origin, const Tensor& direction, double step) {
  forget_graphs();
  has_moved_ = true;
  return box_
             ? parameters_.advance(point.x, origin.x, direction, step, box_->lower(), box_->upper())
             : parameters_.advance(point.x, origin.x, direction, step);
}

void Objective::evaluate_along(Point& trial, const Point& origin, const Tensor& direction,
                               double step, bool keep_graph) {
  evaluate_along(trial, origin, direction, step, gradient_need(keep_graph));
}

void Objective::evaluate_loss_along(Point& trial, const Point& origin, const Tensor& direction,
                                    double distance) {
  evaluate_along(trial, origin, direction, 1, Need::Nothing, distance);
}

void Objective::add_gradient(Point& trial, const Tensor& direction, const Request& also_read) {
  const LossGraph graph = *last_call_.loss_graph;
  measure(
      trial, direction, [&] { return add_gradients(trial, graph); }, also_read,
      /*is_evaluated=*/true);
}

void Objective::evaluate_along(Point& trial, const Point& origin, const Tensor& direction,
                               double step, Need need, double distance) {
  const Tensor moved = move(trial, origin, direction, step);
  // A fit's step is worth a further read, so that its function never gets a NaN.
  if (config_.is_least_squares && !(2 * distance < origin.headroom()) &&
      !std::isfinite(space_.summary(space_.combine(trial.x, trial.x, {}, {1.0})).largest())) {
    parameters_.write(origin.x);
    last_call_ = {};
    space_.allocated(trial.gradient).fill_(kNaN);
    trial.loss = trial.value = trial.change = kNaN;
    trial.summary = {kNaN, kNaN, kNaN};
    return;
  }
  std::array<double, 2> extent{};
  evaluate(trial, direction, need,
           [&](Readback& readback) { readback.add(moved, extent.data(), Merge::Max); });
  trial.change = extent[0];
  trial.magnitude = extent[1];
  if (!(trial.headroom() >= 0)) {
    trial.value = kNaN;
  }
}

void Objective::evaluate_again(Point& copy, const Point& point, bool force_graph) {
  forget_graphs();
  parameters_.write(point.x);
  has_moved_ = true;
  space_.allocated(copy.x).copy_(point.x);
  copy.magnitude = point.magnitude;
  evaluate(copy, {}, force_graph ? Need::GradientWithGraph : gradient_need(/*keep_graph=*/true),
           [](Readback& /*readback*/) {});
}

Closure::Result Objective::add_gradients(const Point& point, const LossGraph& graph) {
  return config_.gradient_source != nullptr
             ? config_.gradient_source->add_gradients(*this, point, graph)
             : with_gradients(*closure_, graph);
}

LossGraph Objective::call_again() {
  ++report_.evaluations;
  return *evaluate_loss_graph(*closure_, /*is_first=*/false).loss_graph;
}

void Objective::use_autograd_at(Point& point, Point& scratch) {
  if (config_.gradient_source != nullptr && config_.gradient_source->takes_differences()) {
    evaluate_along(scratch, point, point.x, 0, Need::Gradient);
    std::swap(point.gradient, scratch.gradient);
    point.summary = scratch.summary;
    point.optimality = scratch.optimality;
  }
}

void Objective::make_excursion(const Point& point, const std::function<void()>& body) {
  const std::vector<Tensor> leaves = layout_.leaves();
  std::vector<int64_t> versions(leaves.size());
  std::ranges::transform(leaves, versions.begin(), &Tensor::_version);
  const std::vector<Tensor> gradients = closure_->stored_gradients();
  auto before = std::tuple(last_call_, graph_id_, has_moved_);
  // If it throws, the step ends at its accepted point, as after any evaluation.
  body();
  parameters_.restore(point.x);
  closure_->store_gradients(gradients);
  std::tie(last_call_, graph_id_, has_moved_) = std::move(before);
  // Autograd refuses a graph whose tensors have been written since, even with the same values.
  for (size_t i = 0; i < leaves.size(); ++i) {
    c10::VariableVersion(torch::autograd::impl::version_counter(leaves[i]))
        .set_version(versions[i]);
  }
}

void Objective::forget_graphs() {
  last_call_.graph.clear();
  last_call_.loss_graph = {};
}

void Objective::accept() {
  parameters_.accept();
  has_moved_ = false;
  keep_gradients();
}

void Objective::keep_gradients() {
  if (config_.is_least_squares) {
    accepted_gradients_ = closure_->stored_gradients();
  }
}

void Objective::restore(const Point& point) {
  if (has_moved_) {
    forget_graphs();
    parameters_.restore(point.x);
    closure_->store_gradients(accepted_gradients_);
    has_moved_ = false;
  }
}

// A loss is a sum of many rounded terms, so it is good to a few units in its last place at best.
// A Python float says nothing of the precision behind it, hence the vectors' epsilon as a floor.
double Objective::arithmetic_noise(const Point& point) const {
  const double epsilon = std::max(loss_epsilon_, epsilon_of(space_.dtype()));
  const double size = std::max(std::abs(point.loss), std::abs(point.value));
  return loss_noise(size, epsilon);
}

double Objective::noise(const Point& point) const {
  return arithmetic_noise(point) +
         point.precision.rounding_of_loss(point.magnitude, point.summary.norm());
}

}  // namespace torchqn::detail
