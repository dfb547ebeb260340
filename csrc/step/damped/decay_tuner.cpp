// With N observations, of which the parameters use up gamma, the evidence is greatest at
//
//     decay = gamma s^2 / x'x,      s^2 = r'r / (N - gamma).
//
// That holds for a linear model at its minimum. A network also bends its features towards the
// noise, and so uses up more than gamma. With u = 1 - gamma / N, each estimate here therefore
// divides r'r / N by a higher power of u than the first. Those powers were chosen on the six sets
// of benchmarks/noisy_data.py.
//
// The decay begins far too low, and the residuals that count are those at the minimum of the linear
// model. From above, an exact equation that is not yet solved would pass for noise, and then never
// be. For the same reason there is no decay at all while the residuals are smooth.
#include "step/damped/decay_tuner.h"

#include <ATen/TensorOperators.h>

#include "distributed/refusal.h"
#include "model/fit/linear_fit.h"
#include "step/damped/neighbours.h"
#include "step/damped/output_units.h"

namespace torchqn::detail {
namespace {

/// The first decay, and the least that is looked at, as a share of the damping.
constexpr double kLeastShareOfDamping = 1e-4;
/// A run ends after so many iterations that have not visibly lowered the error to be expected.
constexpr int64_t kMostIdleIterations = 10;

Tensor or_ones(const Tensor& factors, const Tensor& like) {
  return factors.defined() ? factors : like.new_ones({});
}

/// The minimum of the Gauss-Newton model under some decay.
struct RidgeFit {
  RidgeFit(const LinearizedLoss& loss, SolverTable solvers, double decay, const Tensor& factors,
           const std::function<void()>& poll) {
    const Linearization& whole = loss.linear();
    const Tensor& x = loss.point();
    // The solver's damping stands in for the decay, since that is exact in all of them.
    const Tensor present = loss.decays().defined() ? loss.decays() / 2 : x.new_zeros({});
    const Linearization linear = whole.with_penalty(
        {.slopes = whole.penalty_slopes().addcmul((decay * or_ones(factors, x)) - present, x),
         .curvatures = (whole.penalty_curvatures() - present).clamp_min_(0)});
    const auto solver = solvers.prepare({.linear = linear,
                                         .scales = factors,
                                         .damping = decay,
                                         .budget = loss.budget(),
                                         .poll = poll});
    solver->factor(decay);
    const auto [step, image] = solver->solve(linear.residuals(), linear.penalty_slopes());
    hat_trace = solver->hat_trace();
    linear.space()
        .readback()
        .add((linear.residuals() + image).square().sum(), &squares, Merge::Sum)
        .add(((x + step).square() * or_ones(factors, x)).sum(), &weights, Merge::Mean)
        .fetch();
  }

  double hat_trace = 0;
  /// r'r and x'x
  double squares = 0;
  double weights = 0;
};

/// The next decay, from the one that has been `tried`.
double towards(double wanted, double tried, double present) {
  // A decay that has settled lets the run converge as any other does.
  if (std::abs((wanted / present) - 1) < 0.01 || std::isnan(wanted)) {
    return present;
  }
  // The whole way would overshoot by turns where gamma is near N. Far from the goal it does not
  // matter.
  const double ratio = wanted / tried;
  const double factor =
      ratio > 1 ? std::max(std::sqrt(ratio), ratio / 3) : std::min(std::sqrt(ratio), 3 * ratio);
  return std::clamp(tried * factor, present / 4, 10 * tried);
}

}  // namespace

void DecayTuner::find_units(const LinearizedLoss& loss, const Tensor& with_graph) {
  if (!factors_.defined() && state_.decay == 0 && loss.is_network()) {
    factors_ = factors_for_output_units(loss, with_graph);
  }
}

void DecayTuner::look_at(const LinearizedLoss& loss, const SolverTable& solvers, double damping,
                         const std::function<void()>& poll) {
  if (loss.is_likelihood()) {
    refuse(
        "tune_weight_decay needs a loss that is a sum of squares, and this one is not. Set "
        "weight_decay yourself");
  }
  const Linearization& linear = loss.linear();
  const Tensor is_observed = observed_rows(loss);
  const Tensor factors = factors_.defined() ? linear.space().whole(factors_) : Tensor();
  struct {
    double count = 0;
    double squares = 0;
    double trace = 0;
  } totals;
  std::array<double, 3> precisions{};
  const auto scaled =
      factors.defined() ? linear.jacobian().with_column_scales(factors.rsqrt()) : nullptr;
  const Jacobian& in_units = scaled ? *scaled : linear.jacobian();
  linear.space()
      .readback()
      .add(is_observed.sum(linear.residuals().scalar_type()), &totals.count, Merge::Sum)
      .add(linear.residuals().square().sum(), &totals.squares, Merge::Sum)
      .add(in_units.squared_norm(loss.point().options()), &totals.trace, Merge::Sum)
      .add(loss.squares().precision_sums(), precisions.data(), Merge::Sum)
      .fetch();
  State& next = next_.emplace(state_);
  bool may_be_idle = false;
  if (next.iterations_to_wait > 0) {
    --next.iterations_to_wait;
  } else {
    const Neighbours neighbours(linear, in_units, is_observed);
    next.distinct_share = neighbours.distinct_share;
    // Kinks can drive the damping up without limit.
    const double decay =
        std::max({state_.decay, kLeastShareOfDamping * std::min(damping, 1e-4 * totals.trace),
                  std::numeric_limits<double>::min()});
    const RidgeFit fit(loss, solvers, decay, factors, poll);
    next.effective_parameters = std::max(0.0, fit.hat_trace);
    const double unexplained = fit.squares / totals.squares;
    // Under a decay that is too low, the model's minimum has huge weights, which would let it rise
    // only slowly. If that minimum leaves much of the residuals, they are noise, and there is no
    // need for such caution.
    const double weights =
        unexplained > 0.25
            ? linear.agreed((loss.point().square() * or_ones(factors, loss.point())).sum())
            : fit.weights;
    const double wanted = fit.hat_trace * fit.squares / (totals.count * next.distinct_share) /
                          std::pow(next.share_left(totals.count), 4) / weights;
    const bool is_smooth = neighbours.roughness < 0.2;
    next.decay = is_smooth ? 0 : towards(wanted, decay, state_.decay);
    // While the damping hides the decay, a look at the model without it is costly, and seldom worth
    // it.
    const int64_t while_hidden = wanted < decay && next.decay < damping / 100 ? 4 : 0;
    next.iterations_to_wait = is_smooth ? 2 : while_hidden;
    may_be_idle = !is_smooth && unexplained > 0.5;
    next.idle_iterations = may_be_idle ? next.idle_iterations : 0;
  }
  const double mean_square = totals.squares / std::max(1.0, totals.count);
  const double precision = precisions[1] / precisions[0];
  next.noise = std::sqrt(mean_square / std::pow(next.share_left(totals.count), 1.5) /
                         (std::isfinite(precision) ? precision : 1));
  // This is generalised cross-validation (Craven and Wahba 1979), whose own power is 2. A fall of
  // less than its sampling error is no gain.
  const double error = mean_square / std::pow(next.share_left(totals.count), 3);
  const bool has_fallen =
      state_.lowest_error == 0 || error < (1 - (1 / std::sqrt(totals.count))) * state_.lowest_error;
  next.lowest_error = has_fallen ? error : state_.lowest_error;
  next.idle_iterations = has_fallen ? 0 : next.idle_iterations + (may_be_idle ? 1 : 0);
}

double DecayTuner::State::share_left(double count) const {
  const double distinct = std::max(1.0, count * distinct_share);
  return std::max(1 - (effective_parameters / distinct), 1 / distinct);
}

Retuning DecayTuner::retune(Workspace& workspace) {
  const std::optional<State> next = std::exchange(next_, std::nullopt);
  if (!next) {
    return Retuning::None;
  }
  const double before = std::exchange(state_, *next).decay;
  const bool is_finished = state_.idle_iterations >= kMostIdleIterations;
  if (is_finished) {
    // On other data, the estimates begin anew.
    state_.decay = before;
    state_.lowest_error = 0;
    state_.idle_iterations = 0;
  }
  add_to(workspace.report);
  if (state_.decay == before) {
    return is_finished ? Retuning::Finished : Retuning::None;
  }
  workspace.objective.set_weight_decay(weight_decay(), factors_);
  workspace.objective.evaluate_again(workspace.trial, workspace.current);
  std::swap(workspace.current, workspace.trial);
  workspace.objective.accept();
  return Retuning::NewObjective;
}

void DecayTuner::add_to(Report& report) const {
  if (state_.decay > 0 || state_.effective_parameters > 0) {
    report.weight_decay = weight_decay();
    report.noise = state_.noise;
    report.effective_parameters = state_.effective_parameters;
  }
}

void DecayTuner::transfer(StateArchive& archive) {
  if (!archive.predates("tuned_decay")) {
    archive.magnitude("tuned_decay", state_.decay);
    archive.magnitude("lowest_estimated_error", state_.lowest_error);
    archive.count("idle_iterations", state_.idle_iterations);
    archive.count("iterations_to_wait", state_.iterations_to_wait);
    archive.magnitude("effective_parameters", state_.effective_parameters);
    archive.magnitude("distinct_share", state_.distinct_share);
    archive.magnitude("noise", state_.noise);
    archive.vector("decay_factors", factors_);
  }
}

}  // namespace torchqn::detail
