// An active-set method with projected searches (Moré and Toraldo 1991). Each round solves for the
// free values. If that passes some bounds, it goes as far along the projected path as lowers the
// model, and fixes the values that were stopped. If not, it frees those that pull away from their
// bounds. No round raises the model, so it may end after any.
#include "model/gauss_newton/solvers/bounded_system.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/where.h>
#include <ATen/ops/zeros_like.h>

namespace torchqn::detail {

BoundedSystem::BoundedSystem(const LinearizedLoss& loss, Tensor scales, double damping,
                             SolverTable& solvers, std::function<void()> poll)
    : loss_(loss),
      linear_(loss.linear()),
      limits_(loss.limits()),
      scales_(std::move(scales)),
      solvers_(solvers),
      poll_(std::move(poll)) {
  if (limits_ != nullptr) {
    is_fixed_ = limits_->is_pressed;
    offset_ = {.step = at::zeros_like(limits_->lower),
               .image = at::zeros_like(linear_.residuals())};
  }
  build_system(damping);
}

void BoundedSystem::build_system(double damping) {
  // The old one goes first, since it refers to `of_free_` and may take gigabytes.
  system_.reset();
  const Linearization& linear =
      limits_ == nullptr ? linear_ : of_free_.emplace(linear_.with_fixed(is_fixed_, offset_.image));
  system_ = solvers_.prepare({.linear = linear,
                              .scales = scales_,
                              .damping = damping,
                              .budget = loss_.budget(),
                              .poll = poll_});
  damping_.reset();
}

DampedSolver::Facts BoundedSystem::facts() const {
  DampedSolver::Facts facts = system_->facts;
  facts.is_truncated |= is_cut_short_;
  return facts;
}

void BoundedSystem::fix(const Tensor& is_fixed, const Tensor& step, double damping) {
  if (limits_ != nullptr && !(is_fixed.equal(is_fixed_) && offset_.step.equal(step * is_fixed))) {
    is_fixed_ = is_fixed;
    offset_ = with_image(step * is_fixed);
    build_system(damping);
  }
  if (std::exchange(damping_, damping) != damping) {
    system_->factor(damping);
    plain_ = solve_past_bounds(linear_.residuals());
  }
}

void BoundedSystem::fix_pressed(double damping) {
  if (limits_ == nullptr) {
    fix({}, {}, damping);
  } else {
    fix(limits_->is_pressed, at::zeros_like(limits_->lower), damping);
  }
}

double BoundedSystem::length_at(double damping) {
  fix_pressed(damping);
  return length_of(plain_.step);
}

double BoundedSystem::length_of(const Tensor& step) const {
  return std::sqrt(linear_.agreed(step.dot(scaled(step))));
}

double BoundedSystem::fall_of_squared_length() const {
  const Tensor pull = scaled(plain_.step);
  return -2 *
         linear_.agreed(pull.dot(system_->solve(at::zeros_like(linear_.residuals()), pull).step));
}

BoundedSystem::Solution BoundedSystem::minimum(double damping) {
  fix_pressed(damping);
  if (limits_ == nullptr) {
    return plain_;
  }
  // A round of a large network costs as much as an iteration, which gains more. Other fits are
  // often linear, and then the rounds are all that there is to do.
  const int64_t of_network = loss_.is_small() ? 20 : 3;
  const int64_t rounds = loss_.is_network() ? of_network : 100;
  Solution best = offset_;
  for (int64_t round = 1;; ++round) {
    Tensor changing;
    if (linear_.agreed(((plain_.step < limits_->lower) | (plain_.step > limits_->upper)).any()) !=
        0) {
      changing = advance(best, plain_.step, damping);
    } else {
      best = plain_;
      changing = leaving_bounds(best, damping);
    }
    is_cut_short_ = linear_.agreed(changing.any()) != 0;
    if (!is_cut_short_ || round == rounds) {
      return best;
    }
    fix(is_fixed_ ^ changing, best.step, damping);
  }
}

Tensor BoundedSystem::advance(Solution& best, const Tensor& target, double damping) const {
  constexpr double kLeastShare = 1e-2;
  const Tensor inside = target.clamp(limits_->lower, limits_->upper);
  const Tensor way = target - best.step;
  const Tensor reach = at::where(inside != target, (inside - best.step) / way, 2.0);
  // Up to the first bound the path is straight, and so the model falls.
  const double first = linear_.agreed(reach.min());
  const double value = value_of(best, damping);
  for (double share = 1;; share = share > kLeastShare ? std::max(share / 4, first) : first) {
    const Tensor is_stopped = reach <= share;
    const Solution next = with_image(at::where(is_stopped, inside, best.step.add(way, share)));
    if (!(share > first) || value_of(next, damping) < value) {
      best = next;
      return is_stopped;
    }
  }
}

Tensor BoundedSystem::leaving_bounds(const Solution& solution, double damping) const {
  const Tensor& step = solution.step;
  const Tensor gradient =
      linear_.summed(linear_.jacobian().transposed_times(linear_.residuals() + solution.image)) +
      linear_.penalty_slopes() + (linear_.penalty_curvatures() * step) + (damping * scaled(step));
  return is_fixed_ &
         (((gradient < 0) & (step < limits_->upper)) | ((gradient > 0) & (step > limits_->lower)));
}

double BoundedSystem::value_of(const Solution& solution, double damping) const {
  const auto& [step, image] = solution;
  return linear_.agreed(linear_.summed(image.dot(image.add(linear_.residuals(), 2)).view({1}))[0] +
                        step.dot((2 * linear_.penalty_slopes()) +
                                 (linear_.penalty_curvatures() * step) + (damping * scaled(step))));
}

BoundedSystem::Solution BoundedSystem::solve_past_bounds(const Tensor& residuals) const {
  if (!of_free_) {
    return system_->solve(residuals, linear_.penalty_slopes());
  }
  const Solution own = system_->solve(residuals + offset_.image, of_free_->penalty_slopes());
  return {.step = at::where(is_fixed_, offset_.step, own.step), .image = own.image + offset_.image};
}

BoundedSystem::Solution BoundedSystem::solve(const Tensor& residuals) const {
  const Solution solution = solve_past_bounds(residuals);
  return limits_ == nullptr ? solution
                            : with_image(solution.step.clamp(limits_->lower, limits_->upper));
}

BoundedSystem::Solution BoundedSystem::with_image(const Tensor& step) const {
  return {.step = step, .image = linear_.jacobian().times(step)};
}

Tensor BoundedSystem::scaled(const Tensor& step) const {
  return scales_.defined() ? step * scales_ : step;
}

}  // namespace torchqn::detail
