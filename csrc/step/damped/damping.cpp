#include "step/damped/damping.h"

#include <ATen/TensorOperators.h>

#include "model/gauss_newton/solvers/normal_matrices.h"
#include "step/damped/scale_rules.h"

namespace torchqn::detail {
namespace {

constexpr double kLeastDamping = std::numeric_limits<double>::min();

/// The first damping, from a share of the trace of the scaled matrix.
double damping_from_trace(const Linearization& linear, const Tensor& trace, double share) {
  double sum = 0;
  double slope = 0;
  linear.space()
      .readback()
      .add(trace, &sum, Merge::Mean)
      .add(linear.penalty_slopes().norm(), &slope, Merge::Mean)
      .fetch();
  // A likelihood can be flat where it starts. Its first step then has a length of 1.
  return std::max(sum == 0 ? slope : share * sum, kLeastDamping);
}

class RadiusDamping final : public Damping {
 public:
  RadiusDamping(const LinearizedLoss& loss, const Options& options, State state)
      : Damping(std::move(state)), before_(state_) {
    const Linearization& linear = loss.linear();
    rule_ = {.damping = state_.damping, .radius = state_.radius};
    const Tensor& squares = loss.column_squares();
    update_scales(linear.space(),
                  rule_.damping == 0 && !options.initial_damping ? start(loss) : squares);
    if (rule_.damping == 0 && options.initial_damping) {
      rule_.damping =
          damping_from_trace(linear, (squares / scales_).sum(), *options.initial_damping);
    }
    rule_.begin();
    state_.damping = rule_.damping;
  }

  double next(BoundedSystem& system) override {
    return rule_.next([&](double damping) { return length_ = system.length_at(damping); },
                      [&] { return system.fall_of_squared_length(); });
  }
  double length_of(const Tensor& step, const BoundedSystem& system) override {
    return length_ = system.has_bounds() ? system.length_of(step) : length_;
  }
  bool widens_after(const TrialOutcome& trial) override { return rule_.widens_after(trial); }
  void reject(const TrialOutcome& trial) override { rule_.reject(trial); }

  void accept(const TrialOutcome& trial, const Prediction& prediction,
              const BoundedSystem& /*system*/) override {
    rule_.accept(trial);
    const double fade =
        fade_of_scales(1 - (trial.ratio * prediction.decrease() / prediction.squares));
    state_ = {.damping = rule_.damping,
              .radius = rule_.radius,
              .column_lengths = state_.column_lengths * std::sqrt(fade)};
  }

  [[nodiscard]] double share_worth_correcting() const override { return TrialOutcome::kGoodRatio; }
  [[nodiscard]] std::optional<State> retreat() const override {
    State shorter = before_;
    shorter.radius = TrustRadius::kShareAfterRetreat * length_;
    return shorter;
  }

 private:
  /// Sets the first radius, unless a retreat has, and returns the first scales.
  Tensor start(const LinearizedLoss& loss) {
    std::vector<double> scales = loss.squares_on_host();
    const double sum_of_squares = scales.back();
    scales.pop_back();
    const std::vector<double> x = host_values(loss.point());
    const auto effects = [&] {
      return std::transform_reduce(x.begin(), x.end(), scales.begin(), 0.0, std::plus(),
                                   [](double own, double scale) { return own * own * scale; });
    };
    std::ranges::transform(
        scales, x, scales.begin(),
        [all = effects()](double squares, double own) { return first_scale(squares, own, all); });
    if (rule_.radius == 0) {
      rule_.start(effects(), sum_of_squares);
    }
    return host_tensor(scales).to(loss.point().options());
  }

  State before_;
  TrustRadius rule_;
  /// Of the last trial.
  double length_ = 0;
};

class FactorDamping final : public Damping {
 public:
  FactorDamping(const LinearizedLoss& loss, const Options& options, State state, bool is_scaled)
      : Damping(std::move(state)), is_likelihood_(loss.is_likelihood()) {
    const Linearization& linear = loss.linear();
    if (is_scaled) {
      update_scales(linear.space(), loss.column_squares());
    } else if (options.fixed_scales.defined()) {
      scales_ = linear.space().whole(options.fixed_scales);
    }
    if (state_.damping == 0) {
      const Tensor trace =
          scales_.defined()
              ? (loss.column_squares() / scales_).sum()
              : linear.summed(linear.jacobian().squared_norm(loss.point().options())) +
                    linear.penalty_curvatures().sum();
      // A scaled step moves weak parameters far, and from a poor start often to another minimum.
      state_.damping = damping_from_trace(
          linear, trace, options.initial_damping.value_or(is_scaled ? 1e-2 : 1e-4));
    }
  }

  double next(BoundedSystem& /*system*/) override {
    // The growth doubles too, so that a damping that is far too small recovers (Nielsen 1999).
    return state_.damping *= std::exchange(growth_, 2 * growth_);
  }

  void accept(const TrialOutcome& trial, const Prediction& prediction,
              const BoundedSystem& system) override {
    // If the subspace kept the step short and the damping did not, that says nothing for a lower
    // one.
    constexpr double kLeastShare = 1e-3;
    const bool is_irrelevant =
        system.facts().is_truncated && prediction.damping_share() < kLeastShare;
    if (trial.ratio > TrialOutcome::kGoodRatio && !is_irrelevant) {
      state_.damping = std::max(state_.damping / fall_after(trial), kLeastDamping);
    } else if (trial.ratio < 0.1) {
      state_.damping *= 2;
    }
  }

  [[nodiscard]] double share_worth_correcting() const override { return 0.95; }

 private:
  [[nodiscard]] double fall_after(const TrialOutcome& trial) const {
    if (trial.is_exact) {
      return TrialOutcome::kLeap;
    }
    // Newton's steps on a likelihood tend to gain more than they predict. On networks even dividing
    // by 3, as is usual, made half of the next trials fail.
    return is_likelihood_ && trial.plain_ratio > 0.95 ? 10 : 2;
  }

  bool is_likelihood_;
  double growth_ = 1;
};

/// Chains and grids have a few directions that are far softer than any one value, and only steps
/// with next to no damping move along those. So it starts low and falls fast. The factors were
/// chosen on eleven problems, among them those of benchmarks/sparse_fits.py that have peers.
class SparseDamping final : public Damping {
 public:
  SparseDamping(const LinearizedLoss& loss, const Options& options, State state)
      : Damping(std::move(state)) {
    const Tensor& squares = loss.column_squares();
    if (options.scaling.value_or(true)) {
      update_scales(loss.linear().space(), squares);
    }
    if (state_.damping == 0) {
      const double usual = 1e-5 / static_cast<double>(squares.numel());
      state_.damping =
          damping_from_trace(loss.linear(), (scales_.defined() ? squares / scales_ : squares).sum(),
                             options.initial_damping.value_or(usual));
    }
  }

  double next(BoundedSystem& /*system*/) override {
    // Each rejection raises it by twice the factor of the last.
    return state_.damping *= trials_++ == 0 ? 1 : std::exp2(trials_);
  }

  void accept(const TrialOutcome& trial, const Prediction& prediction,
              const BoundedSystem& /*system*/) override {
    // A damping that no longer shortens the step would only take long to rise again.
    constexpr double kLeastShare = 1e-10;
    if (trial.ratio > TrialOutcome::kGoodRatio && prediction.damping_share() > kLeastShare) {
      state_.damping = std::max(state_.damping / fall_after(trial), kLeastDamping);
    } else if (trial.ratio < 0.25) {
      state_.damping *= 2;
    }
  }

  [[nodiscard]] double share_worth_correcting() const override { return 0.5; }

 private:
  [[nodiscard]] double fall_after(const TrialOutcome& trial) const {
    if (trials_ > 1) {
      return 3;
    }
    if (trial.is_exact) {
      return TrialOutcome::kLeap;
    }
    return std::abs(trial.plain_ratio - 1) < 0.01 ? 100 : 10;
  }

  int trials_ = 0;
};

}  // namespace

std::unique_ptr<Damping> Damping::begin(const LinearizedLoss& loss, const Options& options,
                                        State state, SolverTable& solvers) {
  const Linearization& linear = loss.linear();
  if (loss.is_large_and_sparse()) {
    return std::make_unique<SparseDamping>(loss, options, std::move(state));
  }
  const bool is_fit = !loss.is_network() && linear.all_rows() >= linear.jacobian().columns();
  // A network's weights share one scale, and scaling frees those that matter least to run away.
  const bool is_scaled = options.scaling.value_or(is_fit);
  if (is_fit && is_scaled && loss.is_small() &&
      solvers.candidates(linear, loss.budget())[0]->name() != Solver::LowRank) {
    return std::make_unique<RadiusDamping>(loss, options, std::move(state));
  }
  return std::make_unique<FactorDamping>(loss, options, std::move(state), is_scaled);
}

void Damping::update_scales(const VectorSpace& space, const Tensor& squares) {
  // They are rounded to the dtype in which they are saved, so that a resumed run has the same.
  Tensor own;
  space.take_own(own, squares.sqrt().nan_to_num_().clamp_max_(largest_value_of(space.dtype())));
  Tensor& lengths = state_.column_lengths;
  lengths = lengths.defined() ? lengths.maximum(own) : own;
  scales_ = space.whole(lengths).square();
  scales_.masked_fill_(scales_.logical_not(), 1);
}

void Damping::State::transfer(StateArchive& archive) {
  archive.magnitude("damping", damping);
  if (!archive.predates("solver_rank")) {
    archive.magnitude("radius", radius);
  }
  archive.vector("column_lengths", column_lengths);
}

}  // namespace torchqn::detail
