#include "stopping/examination.h"

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/where.h>
#include <ATen/ops/zeros_like.h>
#include <ATen/record_function.h>

#include <algorithm>

#include "model/bounds/bounded_direction.h"
#include "stopping/evidence.h"
#include "stopping/gradient_hull.h"

namespace torchqn::detail {
namespace {

/// The same for every call with one seed, so that a run can be repeated.
Tensor random_signs(const VectorSpace& space, int64_t seed) {
  return at::empty({space.shape().local_size}, at::kChar)
      .random_(2, at::detail::createCPUGenerator(seed))
      .to(space.options())
      .mul_(2)
      .sub_(1);
}

}  // namespace

Examination::Examination(Workspace& workspace, int64_t most_evaluations)
    : workspace_(workspace),
      space_(workspace.space),
      point_(workspace.current),
      inquiry_(workspace.objective.layout().epsilon()) {
  RECORD_USER_SCOPE("torchqn::examination");
  const int64_t before = workspace.report.evaluations;
  find_widths(std::min(Inquiry::kMostRounds, most_evaluations / 2));
  step_ = at::zeros_like(widths_);
  const int64_t left = most_evaluations - (workspace.report.evaluations - before) - 2;
  if (!std::isnormal(inquiry_.energy) || left < 2) {
    return;
  }
  Point inner;
  solve(allow_for_box(inner),
        std::min(Inquiry::most_products(space_.shape().whole_size), left / 2));
  // An entry that a bound stops has no width, and would go unseen.
  if (inquiry_.finding == Finding::Kink && space_.largest((widths_ == 0).to(space_.dtype())) == 0) {
    gain_at_kink_ = gain_at_kink(workspace, widths_at_kink(), inquiry_.fineness, inquiry_.energy,
                                 most_evaluations - (workspace.report.evaluations - before));
  }
}

// The widths of most entries are held up by their rounding, and those of entries near zero are not.
// These would be too small to count, so all whose gradient jumps are given the same weight.
Tensor Examination::widths_at_kink() const {
  constexpr double kLeastJump = 0.1;
  return at::where(jumps_ > kLeastJump, widths_ * space_.largest(jumps_) / jumps_, widths_);
}

bool Examination::probe(const Point& from, double step) {
  workspace_.objective.evaluate_along(workspace_.trial, from, workspace_.direction, step,
                                      /*keep_graph=*/false);
  return workspace_.trial.is_finite();
}

// Matrix-free equilibration (Bradley and Murray 2011). The widths start too small rather than too
// large, since a long probe may leave the loss's domain.
void Examination::find_widths(int64_t most_rounds) {
  const Box* box = workspace_.objective.box();
  widths_ =
      point_.x.abs().masked_fill_(point_.x == 0, Inquiry::kSizeOfZero).mul_(inquiry_.fineness);
  for (int64_t round = 0; round < most_rounds; ++round) {
    if (box != nullptr) {
      widths_.clamp_max_((box->upper() - box->lower()) / 2);
    }
    const Tensor& direction = space_.allocated(workspace_.direction);
    direction.copy_(random_signs(space_, round)).mul_(widths_);
    if (box != nullptr) {
      direction.copy_(at::where(box->breakpoints(point_.x, direction) < 1, -direction, direction));
    }
    if (!probe(point_, 1)) {
      widths_.mul_(Inquiry::kRetreat);
      inquiry_.energy *= Inquiry::kRetreat * Inquiry::kRetreat;
    } else if (adjust_widths(/*may_grow=*/round + 1 < most_rounds)) {
      break;
    }
  }
}

bool Examination::adjust_widths(bool may_grow) {
  const Tensor& response = workspace_.trial.gradient.sub_(point_.gradient).abs_();
  const Tensor is_ample = response >= point_.gradient.abs().mul_(Inquiry::kAmpleResponse);
  const Tensor& energies = response.mul_(widths_);
  if (inquiry_.energy == 0) {
    inquiry_.energy = std::max(space_.largest(energies),
                               inquiry_.fineness * inquiry_.fineness * std::abs(point_.value));
    inquiry_.energy =
        inquiry_.energy > 0 ? inquiry_.energy : space_.largest(widths_ * point_.gradient);
  }
  const Tensor& factors =
      energies.sqrt_().reciprocal_().mul_(std::sqrt(inquiry_.energy)).nan_to_num_(1);
  factors.clamp_max_(may_grow ? Inquiry::kMostGrowth : 1)
      .masked_fill_((factors > 1) & (factors < Inquiry::kNear), 1);
  const Tensor ceiling =
      point_.x.abs().clamp_min_(1).mul_(inquiry_.fineness).div_(widths_).clamp_min_(1);
  factors.copy_(at::where(is_ample, factors.minimum(ceiling), factors));
  factors.clamp_min_(
      point_.x.abs().mul_(Inquiry::kLeastShare * inquiry_.fineness).div_(widths_).clamp_max_(1));
  if (const Box* box = workspace_.objective.box()) {
    factors.clamp_max_((box->upper() - box->lower()) / (2 * widths_));
  }
  widths_.mul_(factors.masked_fill_(widths_ == 0, 1));
  return space_.largest(factors.log_()) < std::log(Inquiry::kNear);
}

const Point& Examination::allow_for_box(Point& inner) {
  const Box* box = workspace_.objective.box();
  if (box == nullptr) {
    return point_;
  }
  const Tensor room = at::where(point_.gradient > 0, box->lower(), box->upper()) - point_.x;
  const Tensor is_stopped =
      room.abs() <=
      (point_.gradient * widths_).abs_().div_(inquiry_.energy).clamp_max_(1) * widths_;
  step_ = room.masked_fill(~is_stopped, 0);
  inquiry_.decrease = -space_.dots(step_, point_.gradient).at(0, 0);
  widths_.masked_fill_(is_stopped, 0);
  // The curvature is much the same a width away, where probes have room on both sides.
  const Tensor shift = point_.x.clamp(box->lower() + widths_, box->upper() - widths_) - point_.x;
  if (space_.largest(shift) == 0) {
    return point_;
  }
  workspace_.objective.evaluate_along(inner, point_, shift, 1, /*keep_graph=*/false);
  return inner;
}

bool Examination::multiply(const Point& centre, const Tensor& vector, bool is_first) {
  const double step = 1 / space_.largest(vector);
  workspace_.direction.copy_(vector).mul_(step).mul_(widths_);
  const auto scaled_change = [&] {
    return workspace_.trial.gradient.sub_(centre.gradient).mul_(widths_).div_(inquiry_.energy);
  };
  if (!probe(centre, -1)) {
    return false;
  }
  const Tensor behind = scaled_change().clone();
  if (!probe(centre, 1)) {
    return false;
  }
  const auto is_kink = [&](const Tensor& departure) {
    if (space_.largest(departure) <= Inquiry::kMostDeparture) {
      return false;
    }
    inquiry_.finding = Finding::Kink;
    jumps_ = departure.abs();
    return true;
  };
  const Tensor ahead = scaled_change();
  if (is_kink(ahead + behind)) {
    return false;
  }
  behind.sub_(ahead).div_(-2);
  // Right on a kink the changes to both sides are alike too, but a shorter step has no less.
  if (is_first && (!probe(centre, 0.25) || is_kink(scaled_change().mul_(4).sub_(behind)))) {
    return false;
  }
  workspace_.trial.gradient.copy_(behind).div_(step);
  return true;
}

void Examination::solve(const Point& centre, int64_t most_products) {
  {
    const Tensor sizes = (point_.x / widths_)
                             .masked_fill_(widths_ == 0, 0)
                             .clamp_(-1 / inquiry_.fineness, 1 / inquiry_.fineness);
    inquiry_.stiffness = inquiry_.energy * space_.dots(sizes, sizes).at(0, 0);
  }
  Tensor residual = (point_.gradient * widths_).div_(-inquiry_.energy);
  Tensor conjugate = residual.clone();
  double& squares = inquiry_.squares = space_.dots(residual, residual).at(0, 0);
  const auto advance = [&](double length) {
    step_.addcmul_(conjugate, widths_, length);
    inquiry_.advance(length, space_.largest(conjugate));
  };
  for (int64_t product = 0; squares > 0; ++product) {
    if (product == most_products || !std::isfinite(squares)) {
      return;
    }
    if (!multiply(centre, conjugate, product == 0)) {
      advance(product == 0 ? 1 : 0);
      return;
    }
    const Tensor& image = workspace_.trial.gradient;
    const Products products = space_.dots({image, conjugate}, conjugate);
    const double floor = inquiry_.least_curvature(products.at(1, 0));
    const double length = squares / std::max(std::abs(products.at(0, 0)), floor);
    advance(length);
    if (products.at(0, 0) < floor) {
      return;
    }
    const Summary left = space_.summary(space_.combine(residual, residual, image, {1.0, -length}));
    if (inquiry_.is_negligible(left.largest(), point_.value, workspace_.objective.noise(point_))) {
      break;
    }
    space_.combine(conjugate, conjugate, residual, {left.squares() / squares, 1.0});
    squares = left.squares();
  }
  inquiry_.finding = Finding::Resolved;
}

Findings Examination::findings() const {
  const Evidence evidence(workspace_.objective, point_);
  const double in_widths = space_.largest(evidence.free_gradient() * widths_) / inquiry_.fineness;
  return inquiry_.findings(
      point_.value, std::min(gain_at_kink_, std::max(evidence.first_order_gain(), in_widths)));
}

Direction Examination::direction(Workspace& workspace, const Point& origin) {
  step_.mul_(inquiry_.first_share());
  if (workspace.objective.box() != nullptr) {
    space_.allocated(workspace.direction).copy_(step_);
    return project_direction(workspace, origin);
  }
  return {.summary = space_.summary(
              space_.combine(workspace.direction, origin.gradient, step_, {0.0, 1.0})),
          .length = Length::Natural,
          .follows_model = false};
}

}  // namespace torchqn::detail
