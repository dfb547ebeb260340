#include "model/fit/linear_fit.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/stack.h>

#include "model/gauss_newton/solvers/normal_matrices.h"

namespace torchqn::detail {

Tensor observed_rows(const LinearizedLoss& loss) {
  const Linearization& linear = loss.linear();
  // Few residuals are exactly zero, and only those need a look at J.
  Tensor is_observed = linear.residuals().to(at::kBool);
  if (!is_observed.all().item<bool>()) {
    is_observed |= entries_in_rows(linear) > 0;
  }
  loss.squares().possible_penalties().remove_from(is_observed, [&] {
    return is_like_penalty(entries_in_rows(linear), linear.residuals(),
                           linear.jacobian().times(loss.point()), loss.squares().epsilon());
  });
  return is_observed;
}

Tensor held_values(const LinearizedLoss& loss) {
  const Tensor& own = loss.squares().held();
  const Tensor is_held =
      loss.linear()
          .summed(own.defined() ? own.to(loss.point().options()) : at::zeros_like(loss.point()))
          .to(at::kBool);
  return (loss.limits() != nullptr ? is_held | loss.limits()->is_pressed : is_held).cpu();
}

LinearFits fit_without_triangle(const LinearizedLoss& loss) {
  const Linearization& linear = loss.linear();
  const Tensor is_observed = observed_rows(loss);
  const Tensor residuals = linear.residuals() * is_observed;
  std::array<double, 2> sums{};
  const auto& [observations, squares] = sums;
  double epsilon = loss.squares().epsilon();
  linear.space()
      .readback()
      .add(at::stack({is_observed.sum(residuals.scalar_type()), residuals.dot(residuals)}) +
               loss.squares().measurements(),
           sums.data(), Merge::Sum)
      .add_flags({&epsilon, 1})
      .fetch();
  const auto as_row = [](const Tensor& own) { return wide_on_host(own).unsqueeze(0); };
  const auto epsilon_of_value = [&](size_t i) {
    return std::max(epsilon, epsilon_of(loss.layout().parameters()[i].tensor.scalar_type()));
  };
  return {.triangles = {},
          .slopes = as_row(linear.penalty_slopes()),
          .points = as_row(loss.point()),
          .is_held = held_values(loss).unsqueeze(0),
          .observations = host_tensor({observations}),
          .sums_of_squares = host_tensor({squares}),
          .epsilons = loss.layout().for_each_value(epsilon_of_value),
          .column_error = loss.differences() == nullptr ? 0 : loss.differences()->error};
}

LinearFits linear_fit_of(const LinearizedLoss& loss, const Tensor& row_factors) {
  LinearFits fit = fit_without_triangle(loss);
  fit.triangles = wide_on_host(model_triangle(loss.linear(), row_factors)).unsqueeze(0);
  return fit;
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
