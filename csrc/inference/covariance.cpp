// For a loss that is the sum of rho(r) over N observations, with psi = rho', the covariance of n
// parameters is (Huber 1981, section 7.6)
//
//     K^2 [sum psi^2 / (N - n)] / mean(psi')^2 (J'J)^-1,
//     K = 1 + (n / N) var(psi') / mean(psi')^2.
//
// J has the nominal weights here, and not those that the robust loss has lowered. For plain squares
// psi' is constant, and this is s^2 (J'J)^-1.
#include "inference/covariance.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/ones_like.h>
#include <ATen/ops/stack.h>

#include "model/fit/fit_analysis.h"
#include "model/gauss_newton/solvers/dense_solver.h"

namespace torchqn::detail {
namespace {

void warn_unless_at_minimum(const FitAnalysis& analysis, Status status) {
  const auto fit = analysis.assess(1);
  const bool is_far = fit && fit->is_farther_than(kNearEnoughForErrors);
  const bool has_ended = status == Status::GradientTolerance || status == Status::ChangeTolerance ||
                         status == Status::PrecisionLimit;
  if (!has_ended || (is_far && fit->decrease > fit->rounding)) {
    TORCH_WARN("torchqn: the fit has not converged to its minimum (the status is '", status,
               "'), so the parameters and their covariance are not those of the solution. Raise "
               "max_iter, lower any tolerance that you have set, or start nearer");
  } else if (is_far && analysis.has_narrow_dtypes()) {
    TORCH_WARN(
        "torchqn: rounding moves the parameters by more than a tenth of their standard deviations, "
        "which the covariance does not include. Use float64");
  }
}

Tensor robust_covariance(const LinearizedLoss& loss, const FitAnalysis& plain, double size) {
  const auto by_row = [&](const Tensor& ratios) {
    return ratios.defined() ? ratios : at::ones_like(loss.linear().residuals());
  };
  const Tensor nominal = by_row(loss.squares().nominal_ratios());
  // psi^2 and psi', each over the nominal weight. Direct measurements count as plain squares.
  const Tensor squares = loss.linear().residuals().square() / nominal;
  const Tensor slopes = by_row(loss.squares().curvature_ratios()) / nominal * plain.is_observed();
  const Tensor& measured = loss.squares().measurements();
  std::array<double, 3> sums{};
  loss.layout()
      .space()
      .readback()
      .add(at::stack({squares.sum() + measured[1], slopes.sum() + measured[0],
                      slopes.dot(slopes) + measured[0]}),
           sums.data(), Merge::Sum)
      .fetch();
  const double count = plain.observations();
  const double mean = sums[1] / count;
  TORCH_CHECK_VALUE(mean > 0,
                    "the covariance is not determined, because the robust loss treats most "
                    "residuals as outliers. Raise its scale");
  return FitAnalysis(loss, nominal.sqrt()).inverse() *
         huber_variance(count, size, sums[0], mean, sums[2] / count);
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

/// What the loss itself says of the size of the errors.
struct ErrorScale {
  /// The r'r that one unit of chi-square amounts to. Empty if the loss is another function of it.
  std::optional<double> variance;
  bool has_partial_mean;
};

ErrorScale scale_of(const LinearizedLoss& loss) {
  const Normalization& own = loss.squares().normalization();
  std::array<double, 3> flags = {own.has_partial_mean ? 1.0 : 0.0, own.has_constants ? 1.0 : 0.0,
                                 loss.squares().is_chi_square() ? 0.0 : 1.0};
  // The objective is the mean of the ranks' losses, each of which may be a mean too.
  double count = 0;
  loss.layout()
      .space()
      .readback()
      .add(loss.point().new_full({}, own.count), &count, Merge::Sum)
      .add_flags(flags)
      .fetch();
  const auto [has_partial_mean, has_constants, is_other_function] = flags;
  const auto variance = known_variance_of(loss.is_likelihood(), loss.is_robust(),
                                          has_constants != 0, is_other_function == 0);
  return {.variance = variance ? std::optional(*variance / count) : std::nullopt,
          .has_partial_mean = has_partial_mean != 0};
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

std::optional<double> known_variance_of(bool is_likelihood, bool is_robust, bool has_constants,
                                        bool is_chi_square) {
  if (is_likelihood || (has_constants && !is_robust)) {
    // A negative log-likelihood is half of chi-square.
    return 0.5;
  }
  return is_chi_square && !is_robust ? std::optional(1.0) : std::nullopt;
}

void check_known_variance(bool is_known, bool has_partial_mean) {
  TORCH_CHECK_VALUE(
      is_known,
      "absolute_sigma needs a loss that is chi-square itself: the sum of the squares "
      "of the residuals over their standard deviations. This one is a robust loss, or "
      "another function of the squares. Return that sum, or leave absolute_sigma out");
  if (has_partial_mean) {
    TORCH_WARN(
        "torchqn: a term of the loss is a mean, and so counts as one observation in the "
        "covariance. Use a sum for it");
  }
}

FitStatistics statistics_of(const LinearizedLoss& loss, Status status, bool absolute_sigma) {
  const bool is_known = absolute_sigma || loss.is_likelihood();
  const auto check_count = [](double size, double observations) {
    TORCH_CHECK_VALUE(observations > size,
                      "the parameters are not determined by the data: there are ",
                      static_cast<int64_t>(size), " of them, and only ",
                      static_cast<int64_t>(observations), " residuals");
  };
  // This saves a network the factorisation, which would be far larger than its steps'.
  if (const int64_t columns = loss.linear().jacobian().columns(); columns > kMostAssessedValues) {
    if (!(is_known && loss.linear().has_penalty())) {
      check_count(static_cast<double>(columns), static_cast<double>(loss.linear().all_rows()));
    }
    check_memory(loss);
  }
  const FitAnalysis analysis(loss);
  const auto size = analysis.is_free().sum().item<double>();
  const double freedom = analysis.observations() - size;
  const ErrorScale scale = scale_of(loss);
  FitStatistics statistics;
  if (is_known) {
    check_known_variance(scale.variance.has_value(), scale.has_partial_mean);
    statistics.covariance = analysis.inverse() * scale.variance.value_or(0);
  } else {
    check_count(size, analysis.observations());
    statistics.covariance = loss.is_robust()
                                ? robust_covariance(loss, analysis, size)
                                : analysis.inverse() * (analysis.sum_of_squares() / freedom);
  }
  statistics.covariance = statistics.covariance.to(loss.layout().space().wide_options());
  if (!loss.is_likelihood()) {
    statistics.degrees_of_freedom = static_cast<int64_t>(freedom);
    if (scale.variance && freedom > 0) {
      statistics.reduced_chi_square = analysis.sum_of_squares() / *scale.variance / freedom;
    }
  }
  warn_unless_at_minimum(analysis, status);
  if (loss.limits() != nullptr) {
    warn_of_bounds(*loss.limits());
  }
  return statistics;
}

}  // namespace torchqn::detail
