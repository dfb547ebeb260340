#include "model/fit/linear_fit.h"

#include <ATen/TensorOperators.h>

#include "model/gauss_newton/solvers/normal_matrices.h"

namespace torchqn::detail {

Tensor observed_rows(const Linearization& linear) {
  // Few residuals are exactly zero, and only those need a look at J.
  const Tensor is_nonzero = linear.residuals().to(at::kBool);
  return is_nonzero.all().item<bool>() ? is_nonzero : is_nonzero | nonzero_rows(linear);
}

Tensor held_values(const LinearizedLoss& loss) {
  const Tensor& own = loss.squares().held();
  const Tensor is_held =
      loss.linear()
          .summed(own.defined() ? own.to(loss.point().options()) : at::zeros_like(loss.point()))
          .to(at::kBool);
  return (loss.limits() != nullptr ? is_held | loss.limits()->is_pressed : is_held).cpu();
}

LinearFits linear_fit_of(const LinearizedLoss& loss, const Tensor& row_factors) {
  const Linearization& linear = loss.linear();
  const Tensor& residuals = linear.residuals();
  double observations = 0;
  double squares = 0;
  std::array<double, 3> measured{};
  double epsilon = loss.squares().epsilon();
  linear.space()
      .readback()
      .add(observed_rows(linear).sum(residuals.scalar_type()), &observations, Merge::Sum)
      .add(residuals.dot(residuals), &squares, Merge::Sum)
      .add(loss.squares().penalty_sums(), measured.data(), Merge::Sum)
      .add_flags({&epsilon, 1})
      .fetch();
  const auto as_row = [](const Tensor& own) { return wide_on_host(own).unsqueeze(0); };
  const auto epsilon_of_value = [&](size_t i) {
    return std::max(epsilon, epsilon_of(loss.layout().parameters()[i].tensor.scalar_type()));
  };
  return {.triangles = as_row(model_triangle(linear, row_factors)),
          .slopes = as_row(linear.penalty_slopes()),
          .points = as_row(loss.point()),
          .is_held = held_values(loss).unsqueeze(0),
          .observations = host_tensor({observations + measured[Residuals::kMeasurements]}),
          .sums_of_squares = host_tensor({squares + measured[Residuals::kMeasuredSquares]}),
          .epsilons = loss.layout().for_each_value(epsilon_of_value),
          .column_error = loss.differences() == nullptr ? 0 : loss.differences()->error};
}

std::optional<FitAssessment> assessment_of(const LinearizedLoss& loss,
                                           const FitAnalysis& analysis) {
  std::optional<FitAssessment> fit = analysis.findings()[0].assessment;
  if (const Differences* differences = loss.differences(); fit && differences != nullptr) {
    // Inexact columns promise some gain even at a minimum, and a thousandth of a standard deviation
    // is not worth their evaluations.
    const double freedom = std::max(1.0, fit->degrees_of_freedom);
    const double of_columns =
        differences->error * differences->error * analysis.findings()[0].free_values / freedom;
    const double share = std::max(std::min(1e-9, 1e-6 / freedom), of_columns);
    fit->decrease = std::max(0.0, fit->decrease - (share * fit->sum_of_squares));
    fit->rounding += differences->noise * differences->noise;
  }
  return fit;
}

}  // namespace torchqn::detail
