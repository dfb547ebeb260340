#include "stopping/examination.h"

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/ops/empty.h>
#include <ATen/record_function.h>

#include "model/bounds/bounded_direction.h"
#include "stopping/gradient_hull.h"
#include "stopping/newton_probe.h"
#include "stopping/tensor_point.h"

namespace torchqn::detail {
namespace {

/// The `Vectors` of newton_probe.h. It evaluates each proposal at once.
struct ProbeTensors : TensorPoint {
  /// The parameters that are coarser than `epsilon` are held where they are, as by equal bounds.
  ProbeTensors(Workspace& workspace, double epsilon, int64_t most_evaluations)
      : TensorPoint(workspace.objective, workspace.current),
        workspace(workspace),
        most_evaluations(most_evaluations) {
    if (epsilon < workspace.current.precision.epsilon()) {
      is_held = workspace.objective.layout().coarser_than(epsilon);
      lower = at::where(is_held, x, lower);
      upper = at::where(is_held, x, upper);
    }
  }

  // NOLINTNEXTLINE(bugprone-derived-method-shadowing-base-method): the probe is a template.
  [[nodiscard]] Tensor free_gradient() const {
    const Tensor free = TensorPoint::free_gradient();
    return is_held.defined() ? free.masked_fill(is_held, 0) : free;
  }

  void assign(Tensor& out, const Tensor& a) const { space.allocated(out).copy_(a); }
  void combine(Tensor& out, double scale, double factor, const Tensor& a) const {
    space.combine(out, out, a, {scale, factor});
  }

  void propose(const Tensor& base, const Tensor& move, double share) const {
    Point origin;
    origin.x = base;
    workspace.objective.evaluate_along(workspace.trial, origin, move, share, /*keep_graph=*/false);
  }
  [[nodiscard]] bool is_trial_finite() const { return workspace.trial.is_finite(); }
  [[nodiscard]] int64_t evaluations_left() const {
    return most_evaluations - (workspace.report.evaluations - earlier_evaluations);
  }

  /// The same in every examination, so that a run can be repeated.
  [[nodiscard]] Tensor random_signs(int64_t round) const {
    const Tensor bits = at::empty({space.shape().local_size}, at::kChar)
                            .random_(2, at::detail::createCPUGenerator(round));
    return bits.to(space.options()).mul_(2).sub_(1);
  }

  Workspace& workspace;
  int64_t most_evaluations;
  int64_t earlier_evaluations = workspace.report.evaluations;
  const Tensor& trial_gradient = workspace.trial.gradient;
  const double& trial_value = workspace.trial.value;
  Tensor upper = box != nullptr ? box->upper() : x.new_full({}, INFINITY);
  Tensor lower = box != nullptr ? box->lower() : -upper;
  Tensor is_held;
  Tensor widths;
  Tensor step;
  Tensor change;
  Tensor residual;
  Tensor conjugate;
  Tensor centre_gradient;
};

void complete(NewtonProbe<ProbeTensors>& probe, bool may_vanish) {
  for (bool has_proposed = probe.begin(may_vanish); has_proposed;) {
    has_proposed = probe.resume();
  }
}

}  // namespace

Findings probe_coarsely(Workspace& workspace, const PointStats& point) {
  RECORD_USER_SCOPE("torchqn::examination");
  ProbeTensors v(workspace, point.epsilon, workspace.objective.evaluations_left());
  NewtonProbeState state;
  NewtonProbe probe(as_if_float32(point), v, state);
  complete(probe, /*may_vanish=*/false);
  return probe.findings();
}

Examination::Examination(Workspace& workspace, const PointStats& point, bool may_vanish,
                         int64_t most_evaluations) {
  RECORD_USER_SCOPE("torchqn::examination");
  ProbeTensors v(workspace, point.epsilon, most_evaluations);
  NewtonProbeState state;
  NewtonProbe probe(point, v, state);
  complete(probe, may_vanish);
  findings_ = probe.findings();
  step_ = v.step.mul_(probe.first_trial());

  // A parameter that a bound stops has no width, and would go unseen.
  if (findings_.kind == Findings::Kind::Kink &&
      v.largest((v.widths == 0).to(v.space.dtype())) == 0) {
    // The widths of parameters near zero are not held up by their rounding, and would be too small
    // to count. So all whose gradient jumps are given the same weight.
    const Tensor widths = at::where(v.change > threshold::kLeastJump,
                                    v.widths * v.largest(v.change) / v.change, v.widths);
    findings_.gain =
        std::min(findings_.gain, gain_at_kink(workspace, widths, state, v.evaluations_left()));
  }
}

Direction Examination::direction(Workspace& workspace, const Point& origin) {
  const VectorSpace& space = workspace.space;
  if (workspace.objective.box() != nullptr) {
    space.allocated(workspace.direction).copy_(step_);
    return project_direction(workspace, origin);
  }
  return {.summary =
              space.summary(space.combine(workspace.direction, origin.gradient, step_, {0.0, 1.0})),
          .length = Length::Newton,
          .follows_model = false};
}

}  // namespace torchqn::detail
