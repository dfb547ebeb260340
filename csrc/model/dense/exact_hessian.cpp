#include "model/dense/exact_hessian.h"

#include <ATen/ops/empty.h>
#include <ATen/ops/linalg_cholesky.h>
#include <ATen/ops/linalg_eigvalsh.h>
#include <ATen/record_function.h>

#include <algorithm>

#include "ops/factorizations.h"

namespace torchqn::detail {
namespace {

/// Empty unless the matrix is positive definite.
Tensor cholesky_factor(const Tensor& matrix) {
  const auto [factor, has_failed] = ops::cholesky(matrix);
  return has_failed.item<bool>() ? Tensor() : factor;
}

Tensor solve_with(const Tensor& factor, const Tensor& vector) {
  return vector.unsqueeze(1).cholesky_solve(factor).squeeze(1);
}

/// Shifts the diagonal until there is a factor, and returns it. `scale` is the largest entry.
Tensor shift_and_factor(const Tensor& hessian, double scale) {
  // The least shift is near the level of rounding, so that a Hessian that is only singular, as that
  // of a network with a dead unit is, keeps its Newton step in the other directions.
  constexpr double kLeastShift = 1e-12;
  constexpr double kGrowth = 10;
  Tensor factor = cholesky_factor(hessian);
  if (factor.defined()) {
    return factor;
  }
  // Twice the lowest eigenvalue gives that direction the curvature that it has, with the sign
  // turned. A shift of just over it would send the step off to infinity along it.
  const auto lowest = at::linalg_eigvalsh(hessian)[0].item<double>();
  for (double shift = std::max(-2 * lowest, kLeastShift * scale); !factor.defined();
       shift *= kGrowth) {
    hessian.diagonal().add_(shift);
    factor = cholesky_factor(hessian);
  }
  return factor;
}

}  // namespace

Tensor ExactHessian::evaluate(Workspace& workspace, const Point& origin) const {
  constexpr int64_t kColumnsAtOnce = 64;
  const Tensor hessian = at::empty({size(), size()}, space().wide_options());
  for (int64_t first = 0; first < size(); first += kColumnsAtOnce) {
    std::vector<Tensor> units(std::min(kColumnsAtOnce, size() - first));
    std::vector<Tensor> columns(units.size());
    for (int64_t i = 0; i < std::ssize(units); ++i) {
      const Tensor unit = hessian[first + i].zero_();
      unit.narrow(0, first + i, 1).fill_(1);
      space().take_own(units[i], unit);
    }
    workspace.hessian.multiply(origin, units, columns);
    for (int64_t i = 0; i < std::ssize(units); ++i) {
      hessian[first + i].copy_(space().whole(columns[i]));
    }
  }
  return hessian.add(hessian.t()).div_(2).contiguous();
}

Direction ExactHessian::direction(Workspace& workspace, const Point& origin) {
  RECORD_USER_SCOPE("torchqn::direction");
  const Tensor hessian = evaluate(workspace, origin);
  const auto scale = hessian.abs().max().item<double>();
  if (!std::isnormal(scale)) {
    reset();
    return Model::direction(workspace, origin);
  }
  const Tensor diagonal = hessian.diagonal().clone();
  const Tensor step = solve_with(shift_and_factor(hessian, scale), space().whole(origin.gradient));
  std::array<double, 1> is_guess = {is_empty() && !diagonal.equal(hessian.diagonal()) ? 1.0 : 0.0};
  set_matrix(hessian);
  Direction direction = {.summary = {}, .length = Length::Newton};
  Readback readback = space().readback();
  direction.summary.request(readback, write_direction(workspace, origin, step, -1));
  readback.add_flags(is_guess).fetch();
  // The length of a shifted step depends on the shift, so a run's first trial is kept short.
  if (is_guess[0] != 0) {
    const double length = initial_step_length(workspace, origin, origin.gradient, origin.summary);
    direction.length = Length::Guessed;
    direction.first_step = std::min(1.0, length / direction.summary.norm());
  }
  return direction;
}

void ExactHessian::inverse_product(Tensor& out, const Tensor& vector) {
  const Tensor whole = space().whole(vector);
  space().take_own(out, is_empty() ? whole : solve_with(at::linalg_cholesky(matrix()), whole));
}

Spectrum ExactHessian::spectrum() {
  return is_empty() ? Model::spectrum()
                    : spectrum_of(host_values(at::linalg_eigvalsh(matrix()).reciprocal()));
}

}  // namespace torchqn::detail
