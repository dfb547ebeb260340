#include "inference/covariance.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/ones_like.h>
#include <ATen/ops/stack.h>

#include "inference/fit_errors.h"
#include "model/fit/linear_fit.h"
#include "model/gauss_newton/solvers/dense_solver.h"

namespace torchqn::detail {
namespace {

void warn_unless_at_minimum(const LinearizedLoss& loss, Status status) {
  const auto fit = assessment_of(loss, loss.analysis());
  const bool is_far = fit && fit->is_too_far_for_errors();
  const bool has_ended = status == Status::GradientTolerance || status == Status::ChangeTolerance ||
                         status == Status::PrecisionLimit;
  if (!has_ended || (is_far && fit->decrease > fit->rounding)) {
    TORCH_WARN("torchqn: the fit has not converged to its minimum (the status is '", status,
               "'), so the parameters and their covariance are not those of the solution. Raise "
               "max_iter, lower any tolerance that you have set, or start nearer");
  } else if (is_far &&
             std::ranges::max(loss.analysis().fits().epsilons) > epsilon_of(at::kDouble)) {
    TORCH_WARN(
        "torchqn: rounding moves the parameters by more than a tenth of their standard deviations, "
        "which the covariance does not include. Use float64");
  }
}

Tensor inverse_of(const FitAnalysis& analysis) {
  const std::optional<int64_t> value = analysis.findings()[0].undetermined_value;
  TORCH_CHECK_VALUE(!value, "the parameters are not determined by the data: value ",
                    value.value_or(0),
                    " has no effect on the residuals, or one that other values can undo");
  return analysis.inverses();
}

void make_robust(FitErrors& errors, const LinearizedLoss& loss, const Tensor& freedom) {
  const WeightedSquares& squares = loss.squares().weighted();
  // Direct measurements count as plain squares.
  const Tensor& penalty = loss.squares().penalty_sums();
  const Tensor measured =
      at::stack({penalty[Residuals::kMeasuredSquares], penalty[Residuals::kMeasurements],
                 penalty[Residuals::kMeasurements]});
  const Tensor sums =
      loss.linear().summed(squares.robust_sums(observed_rows(loss.linear())) + measured);
  errors.variances = robust_variances(wide_on_host(sums).unsqueeze(0),
                                      loss.analysis().fits().observations, freedom);
  TORCH_CHECK_VALUE(!errors.variances.isnan().item<bool>(),
                    "the covariance is not determined, because the robust loss treats most "
                    "residuals as outliers. Raise its scale");
  errors.inverses = inverse_of(FitAnalysis(linear_fit_of(loss, squares.nominal_factors())));
}

/// A low-rank step can be made where the dense matrices do not fit.
void check_memory(const LinearizedLoss& loss) {
  const Linearization& linear = loss.linear();
  const int64_t columns = linear.jacobian().columns();
  const DenseSolver::Memory needed =
      DenseSolver::memory_for(linear.all_rows(), columns, linear.space().device());
  const double bytes = sizeof(double) * (needed.matrices + needed.tiles);
  const int64_t max_bytes = loss.budget().options.max_bytes;
  TORCH_CHECK_VALUE(bytes <= static_cast<double>(max_bytes),
                    "covariance() needs dense matrices of ", columns, " by ", columns,
                    ", which take ", static_cast<int64_t>(bytes),
                    " bytes, above max_dense_bytes=", max_bytes,
                    ". Raise that and call step() again, or freeze the parameters whose errors "
                    "you do not need");
}

/// Over all ranks.
LossMeaning meaning_of(const LinearizedLoss& loss) {
  const Normalization& own = loss.squares().normalization();
  std::array<double, 3> flags = {own.has_partial_mean ? 1.0 : 0.0, own.has_constants ? 1.0 : 0.0,
                                 loss.squares().is_chi_square() ? 0.0 : 1.0};
  // The objective is the mean of the ranks' losses, each of which may be a mean too.
  double count = 0;
  loss.layout()
      .space()
      .readback()
      .add(host_tensor({own.count}), &count, Merge::Sum)
      .add_flags(flags)
      .fetch();
  return {.normalization = {.count = count,
                            .has_partial_mean = flags[0] != 0,
                            .has_constants = flags[1] != 0},
          .is_likelihood = loss.is_likelihood(),
          .is_robust = loss.is_robust(),
          .is_chi_square = flags[2] == 0};
}

void warn_of_bounds(const StepLimits& limits) {
  const Tensor places = (limits.is_pressed & (limits.lower != limits.upper)).nonzero().cpu();
  if (places.numel() > 0) {
    TORCH_WARN("torchqn: value ", places[0].item<int64_t>(), " of the parameters is on its bound",
               places.numel() > 1 ? c10::str(", as are ", places.numel() - 1, " more") : "",
               ". The covariance takes such a value as fixed there, with a variance of 0");
  }
}

}  // namespace

FitStatistics statistics_of(const LinearizedLoss& loss, Status status, bool absolute_sigma) {
  const bool is_known = absolute_sigma || loss.is_likelihood();
  const auto check_count = [](double size, double observations) {
    TORCH_CHECK_VALUE(observations > size,
                      "the parameters are not determined by the data: there are ",
                      static_cast<int64_t>(size), " of them, and only ",
                      static_cast<int64_t>(observations), " residuals");
  };
  // This saves a network the factorisation, which would be far larger than its steps'.
  if (!loss.is_small()) {
    if (!(is_known && loss.linear().has_penalty())) {
      check_count(static_cast<double>(loss.point().numel()),
                  static_cast<double>(loss.linear().all_rows()));
    }
    check_memory(loss);
  }
  const FitAnalysis& analysis = loss.analysis();
  const auto observations = analysis.fits().observations.item<double>();
  const double freedom = observations - analysis.findings()[0].free_values;
  if (!is_known) {
    check_count(observations - freedom, observations);
  }
  const LossMeaning meaning = meaning_of(loss);
  FitErrors errors = {
      .inverses = inverse_of(analysis),
      .variances = noise_variances(analysis.fits().sums_of_squares, host_tensor({freedom})),
      .known_variance = meaning.known_variance(),
      .is_likelihood = meaning.is_likelihood,
      .has_partial_mean = meaning.normalization.has_partial_mean};
  FitStatistics statistics;
  if (!loss.is_likelihood()) {
    statistics.degrees_of_freedom = static_cast<int64_t>(freedom);
    const double reduced = errors.variances.item<double>() / errors.known_variance;
    statistics.reduced_chi_square = std::isnan(reduced) ? std::nullopt : std::optional(reduced);
  }
  if (loss.is_robust() && !is_known) {
    make_robust(errors, loss, host_tensor({freedom}));
  }
  statistics.covariance =
      errors.covariances(absolute_sigma)[0].to(loss.layout().space().wide_options());
  warn_unless_at_minimum(loss, status);
  if (loss.limits() != nullptr) {
    warn_of_bounds(*loss.limits());
  }
  return statistics;
}

}  // namespace torchqn::detail
