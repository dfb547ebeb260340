#include "ops/portable/portable_box.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/where.h>
#include <c10/core/GradMode.h>

#include "ops/box_passes.h"
#include "ops/checks.h"
#include "ops/portable/portable.h"
#include "ops/portable/row_matrices.h"

namespace torchqn::ops {
namespace {

Tensor is_blocked(const Tensor& x, const Tensor& gradient, const Tensor& lower,
                  const Tensor& upper) {
  return ((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0));
}

Tensor speed_of(const Tensor& move, const Tensor& down, const Tensor& up) {
  return (move / at::where(move > 0, up, down)).abs_().masked_fill_(move == 0, 0);
}

}  // namespace

Tensor PortableBox::advance_within(const Tensor& out, TensorList tensors, const Tensor& x,
                                   const Tensor& direction, double step, const Tensor& lower,
                                   const Tensor& upper) {
  check_advance_within(out, tensors, x, direction, lower, upper);
  const c10::NoGradGuard no_grad;
  Portable::advance(out, {}, x, direction, step);
  out.clamp_(lower, upper);
  if (!tensors.empty()) {
    Portable::scatter(tensors, out);
  }
  return at::stack({largest_magnitude(out - x), largest_magnitude(out)});
}

Tensor PortableBox::free_largest(const Tensor& x, const Tensor& gradient, const Tensor& lower,
                                 const Tensor& upper) {
  check_free_largest(x, gradient, lower, upper);
  const c10::NoGradGuard no_grad;
  return largest_magnitude(gradient.masked_fill(is_blocked(x, gradient, lower, upper), 0))
      .view({1});
}

Tensor PortableBox::find_free(const Tensor& speeds, const Tensor& changes, TensorList free_parts,
                              const Tensor& x, const Tensor& gradient, const Tensor& lower,
                              const Tensor& upper, TensorList rows) {
  check_find_free(speeds, changes, free_parts, x, gradient, lower, upper, rows);
  const c10::NoGradGuard no_grad;
  const Tensor blocked = is_blocked(x, gradient, lower, upper);
  changes.copy_((speeds < 0) != blocked);
  free_parts[0].copy_(gradient).masked_fill_(blocked, 0);
  for (size_t row = 0; row < rows.size(); ++row) {
    free_parts[row + 1].copy_(rows[row]).masked_fill_(blocked, 0);
  }
  speeds.copy_(speed_of(-free_parts[0], lower - x, upper - x)).nan_to_num_();
  const Tensor fastest = largest_magnitude(speeds);
  speeds.masked_fill_(blocked, -1);
  return at::stack({summary(free_parts[0], free_parts[0])[1],
                    changes.count_nonzero().to(fastest.scalar_type()), fastest});
}

Tensor PortableBox::aim(const Tensor& direction, const Tensor& x, const Tensor& gradient,
                        const Tensor& lower, const Tensor& upper, const OptionalTensor& speeds,
                        double least_stopped, double time, double share) {
  check_aim(direction, x, gradient, lower, upper, speeds);
  const c10::NoGradGuard no_grad;
  const Tensor down = lower - x;
  const Tensor up = upper - x;
  const Tensor own_speeds = speeds ? *speeds : x.new_zeros({});
  const Tensor is_held = own_speeds < 0;
  const Tensor is_stopped = own_speeds >= least_stopped;
  const Tensor cauchy = gradient * -time;
  const Tensor onward = (direction - cauchy).masked_fill_(is_held | is_stopped, 0);
  Tensor move = at::where(is_stopped, at::where(gradient < 0, up, down),
                          share == 1 ? direction : cauchy.add(onward, share));
  move.masked_fill_(is_held, 0);
  const double overshoot = x.scalar_type() == at::kFloat ? kOvershoot<float> : kOvershoot<double>;
  const Tensor is_outside = ((move >= up) | (move <= down)) & (move != 0);
  direction.copy_(at::where(is_outside, at::where(move > 0, up, down) * overshoot, move));
  const Tensor limits =
      at::stack({largest_magnitude(speed_of(direction, down, up)),
                 largest_magnitude(speed_of(onward, down - cauchy, up - cauchy))});
  return at::cat({summary(direction, gradient), limits});
}

Tensor PortableBox::columns(TensorList rows, const Tensor& indices) {
  check_columns(rows, indices);
  const c10::NoGradGuard no_grad;
  std::vector<Tensor> parts;
  for (const Tensor& row : rows) {
    parts.push_back(row.index_select(0, indices));
  }
  return at::stack(parts, 1).to(wide_dtype(indices.device()));
}

}  // namespace torchqn::ops
