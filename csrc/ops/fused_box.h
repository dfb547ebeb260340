#pragma once

#include "ops/box_passes.h"
#include "ops/fused.h"

namespace torchqn::ops {

/// The operators of box_ops.h on fused kernels.
template <class Backend>
class FusedBox : Fused<Backend> {
 public:
  static Tensor advance_within(const Tensor& out, TensorList tensors, const Tensor& x,
                               const Tensor& direction, double step, const Tensor& lower,
                               const Tensor& upper) {
    check_advance_within(out, tensors, x, direction, lower, upper);
    return Base::move(out, tensors, x, direction, step, lower.const_data_ptr(),
                      upper.const_data_ptr());
  }

  static Tensor free_largest(const Tensor& x, const Tensor& gradient, const Tensor& lower,
                             const Tensor& upper) {
    check_free_largest(x, gradient, lower, upper);
    Backend backend(x.device());
    return run(backend, FreeLargestPass{box_pass(x, gradient, lower, upper)});
  }

  static Tensor find_free(const Tensor& speeds, const Tensor& changes, TensorList free_parts,
                          const Tensor& x, const Tensor& gradient, const Tensor& lower,
                          const Tensor& upper, TensorList rows) {
    check_find_free(speeds, changes, free_parts, x, gradient, lower, upper, rows);
    Backend backend(x.device());
    FindFreePass pass{
        box_pass(x, gradient, lower, upper), Base::target(speeds), Base::target(changes), {}};
    pass.rows = Base::rows_for(backend, rows);
    std::ranges::transform(free_parts, std::begin(pass.free_parts), Base::target);
    return run(backend, pass);
  }

  static Tensor aim(const Tensor& direction, const Tensor& x, const Tensor& gradient,
                    const Tensor& lower, const Tensor& upper, const OptionalTensor& speeds,
                    double least_stopped, double time, double share) {
    check_aim(direction, x, gradient, lower, upper, speeds);
    Backend backend(x.device());
    return run(backend,
               AimPass{box_pass(x, gradient, lower, upper), Base::target(direction),
                       speeds ? speeds->const_data_ptr() : nullptr, least_stopped, time, share});
  }

  static Tensor columns(TensorList rows, const Tensor& indices) {
    check_columns(rows, indices);
    Backend backend(indices.device());
    Tensor out =
        at::empty({indices.numel(), std::ssize(rows)}, indices.options().dtype(at::kDouble));
    std::ignore = backend.run(ColumnsPass{.size = indices.numel(),

                                          .rows = Base::rows_for(backend, rows),
                                          .length = rows[0].numel(),
                                          .indices = indices.const_data_ptr<int64_t>(),
                                          .out = out.mutable_data_ptr<double>()},
                              Reduction{});
    return out;
  }

 private:
  using Base = Fused<Backend>;

  static BoxPass box_pass(const Tensor& x, const Tensor& gradient, const Tensor& lower,
                          const Tensor& upper) {
    return {.size = x.numel(),
            .precision = Base::precision(x),
            .x = x.const_data_ptr(),
            .gradient = gradient.const_data_ptr(),
            .lower = lower.const_data_ptr(),
            .upper = upper.const_data_ptr(),
            .rows = {}};
  }

  template <class Pass>
  static Tensor run(Backend& backend, const Pass& pass) {
    return backend.run(pass, Pass::kReduction);
  }
};

}  // namespace torchqn::ops
