#include "loop/examination.h"

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/TensorOperators.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/where.h>
#include <ATen/ops/zeros_like.h>
#include <ATen/record_function.h>

#include <algorithm>

#include "loop/evidence.h"
#include "loop/gradient_hull.h"
#include "model/bounded_direction.h"

namespace torchqn::detail {
namespace {

// Each round at least halves the decades by which a width is wrong.
constexpr int64_t kMostRounds = 10;
constexpr int64_t kMostProducts = 40;

/// The parameters and the gradient are taken to be good to this many roundings.
constexpr double kRoundings = 4;

/// The share of the loss that the gradient left over by Newton's step may be worth.
constexpr double kLeftOver = 1e-4;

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
      fineness_(std::min(0.1, std::sqrt(10 * workspace.objective.layout().epsilon()))) {
  RECORD_USER_SCOPE("torchqn::examination");
  const int64_t before = workspace.report.evaluations;
  find_widths(std::min(kMostRounds, most_evaluations / 2));
  step_ = at::zeros_like(widths_);
  const int64_t left = most_evaluations - (workspace.report.evaluations - before) - 2;
  if (!std::isnormal(energy_) || left < 2) {
    return;
  }
  Point inner;
  solve(allow_for_box(inner),
        std::min({kMostProducts, (2 * space_.shape().whole_size) + 2, left / 2}));
  // An entry that a bound stops has no width, and would go unseen.
  if (finding_ == Finding::Kink && space_.largest((widths_ == 0).to(space_.dtype())) == 0) {
    gain_at_kink_ = gain_at_kink(workspace, widths_at_kink(), fineness_, energy_,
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
  constexpr double kSizeOfZero = 1e-6;
  constexpr double kRetreat = 1e-2;
  const Box* box = workspace_.objective.box();
  widths_ = point_.x.abs().masked_fill_(point_.x == 0, kSizeOfZero).mul_(fineness_);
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
      widths_.mul_(kRetreat);
      energy_ *= kRetreat * kRetreat;
    } else if (adjust_widths(/*may_grow=*/round + 1 < most_rounds)) {
      break;
    }
  }
}

bool Examination::adjust_widths(bool may_grow) {
  // A response is a sum of terms with random signs, so one that is somewhat small means nothing.
  constexpr double kNear = 5;
  constexpr double kMostGrowth = 1e3;
  // A width that spans many of its entry's own Newton steps has found all that there is to find.
  constexpr double kAmpleResponse = 30;
  const Tensor& response = workspace_.trial.gradient.sub_(point_.gradient).abs_();
  const Tensor is_ample = response >= point_.gradient.abs().mul_(kAmpleResponse);
  const Tensor& energies = response.mul_(widths_);
  if (energy_ == 0) {
    energy_ = std::max(space_.largest(energies), fineness_ * fineness_ * std::abs(point_.value));
    energy_ = energy_ > 0 ? energy_ : space_.largest(widths_ * point_.gradient);
  }
  const Tensor& factors = energies.sqrt_().reciprocal_().mul_(std::sqrt(energy_)).nan_to_num_(1);
  factors.clamp_max_(may_grow ? kMostGrowth : 1).masked_fill_((factors > 1) & (factors < kNear), 1);
  const Tensor ceiling = point_.x.abs().clamp_min_(1).mul_(fineness_).div_(widths_).clamp_min_(1);
  factors.copy_(at::where(is_ample, factors.minimum(ceiling), factors));
  // A width must stay well above its entry's rounding, or a kink would shrink it to nothing.
  constexpr double kLeastShare = 0.1;
  factors.clamp_min_(point_.x.abs().mul_(kLeastShare * fineness_).div_(widths_).clamp_max_(1));
  if (const Box* box = workspace_.objective.box()) {
    factors.clamp_max_((box->upper() - box->lower()) / (2 * widths_));
  }
  widths_.mul_(factors.masked_fill_(widths_ == 0, 1));
  return space_.largest(factors.log_()) < std::log(kNear);
}

const Point& Examination::allow_for_box(Point& inner) {
  const Box* box = workspace_.objective.box();
  if (box == nullptr) {
    return point_;
  }
  const Tensor room = at::where(point_.gradient > 0, box->lower(), box->upper()) - point_.x;
  const Tensor is_stopped =
      room.abs() <= (point_.gradient * widths_).abs_().div_(energy_).clamp_max_(1) * widths_;
  step_ = room.masked_fill(~is_stopped, 0);
  decrease_ = -space_.dots(step_, point_.gradient).at(0, 0);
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
    return workspace_.trial.gradient.sub_(centre.gradient).mul_(widths_).div_(energy_);
  };
  if (!probe(centre, -1)) {
    return false;
  }
  const Tensor behind = scaled_change().clone();
  if (!probe(centre, 1)) {
    return false;
  }
  // On a smooth loss the change is in proportion to the step, but for a share of about the
  // fineness.
  const auto is_kink = [&](const Tensor& departure) {
    constexpr double kMostDeparture = 0.25;
    if (space_.largest(departure) <= kMostDeparture) {
      return false;
    }
    finding_ = Finding::Kink;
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

// In units of the widths and the energy, where the Hessian's diagonal is about 1.
void Examination::solve(const Point& centre, int64_t most_products) {
  const Objective& objective = workspace_.objective;
  const double epsilon = objective.layout().epsilon();
  // Below this, the curvature that the differences show is their own error.
  const double least_curvature = std::min(10 * fineness_ * fineness_, 1e-2);
  {
    const Tensor sizes =
        (point_.x / widths_).masked_fill_(widths_ == 0, 0).clamp_(-1 / fineness_, 1 / fineness_);
    stiffness_ = energy_ * space_.dots(sizes, sizes).at(0, 0);
  }
  const double negligible = (kLeftOver * std::min(1.0, std::abs(point_.value))) +
                            objective.noise(point_) + (epsilon * epsilon * stiffness_);

  Tensor residual = (point_.gradient * widths_).div_(-energy_);
  Tensor conjugate = residual.clone();
  double squares = space_.dots(residual, residual).at(0, 0);
  const auto advance = [&](double length) {
    step_.addcmul_(conjugate, widths_, length);
    step_in_widths_ += length * space_.largest(conjugate);
    decrease_ += energy_ * length * squares / 2;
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
    const double floor = least_curvature * products.at(1, 0);
    const double length = squares / std::max(std::abs(products.at(0, 0)), floor);
    advance(length);
    if (products.at(0, 0) < floor) {
      return;
    }
    const Summary left = space_.summary(space_.combine(residual, residual, image, {1.0, -length}));
    if (left.largest() * energy_ / fineness_ <= std::max(negligible, kLeftOver * decrease_)) {
      break;
    }
    space_.combine(conjugate, conjugate, residual, {left.squares() / squares, 1.0});
    squares = left.squares();
  }
  finding_ = Finding::Resolved;
}

double Examination::gain() const {
  const Objective& objective = workspace_.objective;
  return std::min(gain_at_kink_,
                  std::max(first_order_gain(objective, point_),
                           space_.largest(free_gradient(objective, point_) * widths_) / fineness_));
}

// The loss of a fit is a sum of squared residuals, and each is wrong by the rounding of the model.
double Examination::rounding() const {
  const double error = kRoundings * workspace_.objective.layout().epsilon() * std::sqrt(stiffness_);
  return error * (error + std::sqrt(std::abs(point_.value)));
}

Direction Examination::direction(Workspace& workspace, const Point& origin) {
  // No entry goes farther at first than half its natural size. The search may.
  step_.mul_(std::min(1.0, 0.5 / (fineness_ * step_in_widths_)));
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
