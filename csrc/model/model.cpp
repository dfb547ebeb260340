#include "model/model.h"

#include <algorithm>

#include "model/bounds/bounded_direction.h"

namespace torchqn::detail {

Direction Model::direction(Workspace& workspace, const Point& origin) {
  return steepest_descent(workspace, origin, Length::NotYetScaled);
}

// Each rank finds the curvature with its own LAPACK, and all must judge the step by the same.
Model::Proposal Model::Proposal::read(const VectorSpace& space, const Tensor& result,
                                      double curvature) {
  Proposal proposal = {.summary = {}, .curvature = curvature};
  Readback readback = space.readback();
  proposal.summary.request(readback, result);
  readback.add_flags({&proposal.curvature, 1}).fetch();
  return proposal;
}

Model::Proposal Model::minimize_within(Workspace& workspace, const Point& origin, double radius) {
  const Tensor result = workspace.space.combine(workspace.direction, origin.gradient, {},
                                                {-radius / origin.summary.norm()});
  return {.summary = workspace.space.summary(result), .curvature = 0};
}

void Model::inverse_product(Tensor& out, const Tensor& vector) { out = vector.clone(); }

Spectrum Model::spectrum() { return spectrum_of({1.0}); }

Direction Identity::direction(Workspace& workspace, const Point& origin) {
  return steepest_descent(workspace, origin, config_.length);
}

Direction steepest_descent(Workspace& workspace, const Point& origin, Length length) {
  if (workspace.objective.box() != nullptr) {
    return projected_descent(workspace, origin);
  }
  const Tensor result = workspace.space.combine(workspace.direction, origin.gradient, {}, {-1.0});
  return {.summary = workspace.space.summary(result), .length = length};
}

double initial_step_length(Workspace& workspace, const Point& origin, const Tensor& gradient,
                           const Summary& summary) {
  const double sum = workspace.space.sum_of_magnitudes(gradient, workspace.trial.x);
  const double move =
      initial_move(summary.largest(), sum, origin.magnitude, origin.precision.epsilon());
  return move * (summary.norm() / summary.largest());
}

Spectrum spectrum_of(const std::vector<double>& eigenvalues) {
  const auto [smallest, largest] = std::ranges::minmax(eigenvalues);
  const auto [least, most] =
      std::ranges::minmax(eigenvalues, {}, [](double value) { return std::abs(value); });
  return {.smallest = smallest, .largest = largest, .condition_number = std::abs(most / least)};
}

}  // namespace torchqn::detail
