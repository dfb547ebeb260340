#include "model/fit/sparse_fit.h"

#include <ATen/TensorOperators.h>

#include "model/fit/linear_fit.h"

namespace torchqn::detail {
namespace {

SparseJacobian weighted_jacobian(const LinearizedLoss& loss, const Tensor& row_factors) {
  const SparseJacobian& jacobian = *SparseJacobian::of(loss.linear().jacobian());
  return row_factors.defined() ? jacobian.with_row_factors(row_factors) : jacobian;
}

double rounding_of(const Tensor& epsilons, const Tensor& point, const Tensor& column_squares) {
  return (kRoundingsOfValue * epsilons * point).square_().dot(column_squares).item<double>();
}

}  // namespace

double rounding_of_squares(const LinearizedLoss& loss) {
  const double finest =
      std::max(loss.squares().epsilon(), epsilon_of(loss.layout().dtypes().front()));
  return rounding_of(loss.point().new_full({}, finest), loss.point(), loss.column_squares());
}

SparseFit::SparseFit(const LinearizedLoss& loss, const Tensor& row_factors, double epsilon)
    : fits_(fit_without_triangle(loss)),
      jacobian_(weighted_jacobian(loss, row_factors)),
      is_moving_((jacobian_.column_squares() + wide_on_host(loss.linear().penalty_curvatures()))
                     .logical_and(~fits_.is_held[0] & (host_tensor(fits_.epsilons) <= epsilon))),
      slopes_(
          (jacobian_.transposed_times(wide_on_host(loss.linear().residuals())) + fits_.slopes[0])
              .where(is_moving_, 0)),
      system_(*SparseJacobian::of(*jacobian_.with_column_scales(is_moving_)),
              loss.budget().sparse) {
  system_.set_diagonal(wide_on_host(loss.linear().penalty_curvatures()).where(is_moving_, 1));
}

std::optional<FitMinimum> SparseFit::minimum() {
  const auto [solution, is_truncated] = system_.solve(slopes_);
  const FitAssessment assessment = {
      .decrease = solution.dot(slopes_).item<double>(),
      .rounding = rounding_of(host_tensor(fits_.epsilons), fits_.points[0],
                              system_.diagonal() * is_moving_),
      .sum_of_squares = fits_.sums_of_squares.item<double>(),
      .degrees_of_freedom = (fits_.observations - is_moving_.sum()).item<double>()};
  // The model has no minimum along a value that has a slope and no curvature.
  const bool is_unbounded =
      (fits_.slopes[0].ne(0) & ~fits_.is_held[0] & jacobian_.column_squares().eq(0) & ~is_moving_)
          .any()
          .item<bool>();
  if (is_truncated || is_unbounded || !std::isfinite(assessment.decrease + assessment.rounding)) {
    return std::nullopt;
  }
  return FitMinimum{assessment, -solution};
}

FitAnalysis SparseFit::analysis() {
  const Tensor is_free = ~fits_.is_held[0];
  // The variance inflation factors sum to at least the inverse of the least scaled eigenvalue. If
  // the shift is a noticeable part of that, the variances are the shift's and not the data's.
  const Tensor inflations = (system_.inverse_diagonal() * system_.diagonal())
                                .where(is_moving_, INFINITY)
                                .where(is_free, 0);
  FitAnalysis::Finding finding;
  finding.free_values = is_free.sum().item<double>();
  if (!(inflations.abs().sum().item<double>() * system_.shift() < 0.01)) {
    finding.undetermined_value = inflations.argmax().item<int64_t>();
  }
  return {fits_, finding};
}

}  // namespace torchqn::detail
