// The test for a plateau costs evaluations, so it is made only where it may find something: for a
// small fit if its analysis shows a weak direction, and for a network if it fits badly or a whole
// layer is idle.
#include "model/fit/degeneracy.h"

#include <ATen/TensorOperators.h>

#include "model/fit/linear_fit.h"
#include "model/fit/plateau.h"

namespace torchqn::detail {
namespace {

/// Rank 0's numbers, so that all ranks decide alike.
Tensor as_row(const VectorSpace& space, const Tensor& whole) {
  Tensor agreed = whole.clone();
  space.collectives().broadcast(agreed);
  return agreed.cpu().to(at::kDouble).unsqueeze(0);
}

/// A network has many values that matter little, so its own are weak only by the strictest measure.
double observations_of(const LinearizedLoss& loss) {
  return loss.is_network() ? INFINITY : static_cast<double>(loss.linear().all_rows());
}

/// Without its matrix and its function. A parameter that no residual depends on counts as held.
EndedFits ended_fit(const LinearizedLoss& loss, const Workspace& workspace) {
  const VectorSpace& space = workspace.space;
  const Linearization& linear = loss.linear();
  std::vector<double> is_used;
  for (const JacobianMethod method : loss.methods()) {
    is_used.push_back(method == JacobianMethod::Unused ? 0 : 1);
  }
  double squares = 0;
  space.readback()
      .add(linear.residuals().dot(linear.residuals()), &squares, Merge::Sum)
      .add_flags(is_used)
      .fetch();
  const Tensor is_held =
      held_values(loss) |
      (host_tensor(loss.layout().for_each_value([&](size_t i) { return is_used[i]; })) == 0);
  const Tensor x = as_row(space, loss.point());
  const Box* box = workspace.objective.box();
  return {.points = x,
          .lower = box == nullptr ? x - INFINITY : as_row(space, space.whole(box->lower())),
          .upper = box == nullptr ? x + INFINITY : as_row(space, space.whole(box->upper())),
          .curvatures = as_row(space, loss.column_squares()).masked_fill_(is_held, INFINITY),
          .matrices = {},
          .losses = host_tensor({workspace.current.value}),
          .sums_of_squares = host_tensor({squares}),
          .weak_changes = host_tensor({squares * weak_share(observations_of(loss))}),
          .epsilon = std::max(loss.squares().epsilon(), workspace.current.precision.epsilon()),
          .losses_at = {}};
}

/// Idle units are usual in a network. They are a fault if it fits badly, or if a whole layer is.
bool may_be_stuck(const EndedFits& network, const Layout& layout) {
  constexpr double kLargeResiduals = 0.2;
  const Tensor lengths = network.curvatures[0].sqrt();
  const auto weak_change = network.weak_changes.item<double>();
  const double residuals = std::sqrt(network.sums_of_squares.item<double>());
  const Tensor x = network.points[0].abs();
  const Tensor is_weak = lengths * x.clamp_min(1) < std::sqrt(weak_change);
  int64_t offset = 0;
  for (const Parameter& parameter : layout.parameters()) {
    if (parameter.tensor.dim() >= 2 && parameter.size > 0 &&
        is_weak.narrow(0, offset, parameter.size).all().item<bool>()) {
      return true;
    }
    offset += parameter.size;
  }
  return residuals > kLargeResiduals * (lengths * x).nan_to_num_(0, 0).norm().item<double>();
}

}  // namespace

Degeneracy degeneracy_of(const LinearizedLoss& loss, Workspace& workspace) {
  Objective& objective = workspace.objective;
  const VectorSpace& space = workspace.space;
  if (space.shape().whole_size == 0 || loss.is_newtons()) {
    return Degeneracy::None;
  }
  const FitAnalysis* analysis =
      !loss.is_network() && loss.is_small() && loss.budget().has_rows ? &loss.analysis() : nullptr;
  const bool is_cancelling = analysis != nullptr && analysis->findings()[0].is_cancelling;
  if (analysis != nullptr && !analysis->findings()[0].may_have_weak_direction) {
    return is_cancelling ? Degeneracy::Cancelling : Degeneracy::None;
  }
  EndedFits fit = ended_fit(loss, workspace);
  fit.losses_at = [&](const Tensor& points) {
    double value = NAN;
    if (points.equal(fit.points)) {
      value = workspace.current.value;
    } else if (objective.evaluations_left() > 0) {
      // A move from the current point could lose this one in rounding.
      Point there;
      space.take_own(there.x, points[0].to(space.wide_options()));
      objective.evaluate_loss_along(workspace.trial, there,
                                    space.allocated(workspace.direction).zero_());
      value = workspace.trial.value;
    }
    return host_tensor({value});
  };
  auto found = Degeneracy::None;
  if (loss.is_network()) {
    if (!loss.is_likelihood() && may_be_stuck(fit, loss.layout())) {
      objective.make_excursion(workspace.current, [&] {
        found = is_saturated_network(fit) ? Degeneracy::Plateau : found;
      });
    }
    return found;
  }
  if (analysis != nullptr) {
    fit.matrices = as_row(space, analysis->matrices()[0].to(space.wide_options()));
  }
  objective.make_excursion(workspace.current, [&] { found = look_for_plateaus(fit)[0]; });
  return found != Degeneracy::Plateau && is_cancelling ? Degeneracy::Cancelling : found;
}

}  // namespace torchqn::detail
