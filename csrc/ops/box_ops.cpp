#include "ops/box_ops.h"

#include <ATen/TensorOperators.h>

#include "ops/checks.h"
#include "ops/portable/portable_box.h"
#include "ops/registration.h"

namespace torchqn::ops {
namespace {

struct BoxShapes {
  static Tensor advance_within(const Tensor& out, TensorList tensors, const Tensor& x,
                               const Tensor& direction, double /*step*/, const Tensor& lower,
                               const Tensor& upper) {
    check_if_known(check_advance_within, out, tensors, x, direction, lower, upper);
    return sums(x, {2});
  }
  static Tensor free_largest(const Tensor& x, const Tensor& gradient, const Tensor& lower,
                             const Tensor& upper) {
    check_if_known(check_free_largest, x, gradient, lower, upper);
    return sums(x, {1});
  }
  static Tensor find_free(const Tensor& speeds, const Tensor& changes, TensorList free_parts,
                          const Tensor& x, const Tensor& gradient, const Tensor& lower,
                          const Tensor& upper, TensorList rows) {
    check_if_known(check_find_free, speeds, changes, free_parts, x, gradient, lower, upper, rows);
    return sums(x, {3});
  }
  static Tensor aim(const Tensor& direction, const Tensor& x, const Tensor& gradient,
                    const Tensor& lower, const Tensor& upper, const OptionalTensor& speeds,
                    double /*least_stopped*/, double /*time*/, double /*share*/) {
    check_if_known(check_aim, direction, x, gradient, lower, upper, speeds);
    return sums(x, {5});
  }
  static Tensor columns(TensorList rows, const Tensor& indices) {
    check_if_known(check_columns, rows, indices);
    return at::empty_symint({indices.sym_numel(), static_cast<int64_t>(rows.size())},
                            indices.options().dtype(at::kDouble));
  }
};

}  // namespace

Tensor advance_within(const Tensor& out, TensorList tensors, const Tensor& x,
                      const Tensor& direction, double step, const Tensor& lower,
                      const Tensor& upper) {
  return dispatch<advance_within>("torchqn::_advance_within", out, tensors, x, direction, step,
                                  lower, upper);
}

Tensor free_largest(const Tensor& x, const Tensor& gradient, const Tensor& lower,
                    const Tensor& upper) {
  return dispatch<free_largest>("torchqn::_free_largest", x, gradient, lower, upper);
}

Tensor find_free(const Tensor& speeds, const Tensor& changes, TensorList free_parts,
                 const Tensor& x, const Tensor& gradient, const Tensor& lower, const Tensor& upper,
                 TensorList rows) {
  return dispatch<find_free>("torchqn::_find_free", speeds, changes, free_parts, x, gradient, lower,
                             upper, rows);
}

Tensor aim(const Tensor& direction, const Tensor& x, const Tensor& gradient, const Tensor& lower,
           const Tensor& upper, const OptionalTensor& speeds, double least_stopped, double time,
           double share) {
  return dispatch<aim>("torchqn::_aim", direction, x, gradient, lower, upper, speeds, least_stopped,
                       time, share);
}

Tensor columns(TensorList rows, const Tensor& indices) {
  return dispatch<columns>("torchqn::_columns", rows, indices);
}

Tensor indices_between(const Tensor& keys, double least, double below) {
  if (!keys.is_cpu()) {
    return ((keys >= least) & (keys < below)).nonzero().view({-1});
  }
  // ATen would take several passes, and wake its threads for the shortest vector.
  std::vector<int64_t> found;
  const auto scan = [&](const auto* values) {
    for (int64_t i = 0, size = keys.numel(); i < size; ++i) {
      if (values[i] >= least && values[i] < below) {
        found.push_back(i);
      }
    }
  };
  keys.scalar_type() == at::kFloat ? scan(keys.const_data_ptr<float>())
                                   : scan(keys.const_data_ptr<double>());
  Tensor indices = at::empty({std::ssize(found)}, at::kLong);
  std::ranges::copy(found, indices.mutable_data_ptr<int64_t>());
  return indices;
}

TORCH_LIBRARY_FRAGMENT(torchqn, library) {
  define(library,
         "_advance_within(Tensor(a!) out, Tensor(b!)[] tensors, Tensor x, Tensor direction, float "
         "step, Tensor lower, Tensor upper) -> Tensor");
  define(library, "_free_largest(Tensor x, Tensor gradient, Tensor lower, Tensor upper) -> Tensor");
  define(library,
         "_find_free(Tensor(a!) speeds, Tensor(b!) changes, Tensor(c!)[] free_parts, Tensor x, "
         "Tensor gradient, Tensor lower, Tensor upper, Tensor[] rows) -> Tensor");
  define(library,
         "_aim(Tensor(a!) direction, Tensor x, Tensor gradient, Tensor lower, Tensor upper, "
         "Tensor? speeds, float least_stopped, float time, float share) -> Tensor");
  define(library, "_columns(Tensor[] rows, Tensor indices) -> Tensor");
}

TORCH_LIBRARY_IMPL(torchqn, CompositeExplicitAutograd, library) {
  register_box_kernels<PortableBox>(library);
}
TORCH_LIBRARY_IMPL(torchqn, AutogradLazy, library) { register_box_kernels<PortableBox>(library); }
TORCH_LIBRARY_IMPL(torchqn, AutogradXLA, library) { register_box_kernels<PortableBox>(library); }
TORCH_LIBRARY_IMPL(torchqn, Meta, library) { register_box_kernels<BoxShapes>(library); }

}  // namespace torchqn::ops
