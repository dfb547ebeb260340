#include "ops/ops.h"

#include "ops/checks.h"
#include "ops/portable/portable.h"
#include "ops/registration.h"

namespace torchqn::ops {
namespace {

/// The shapes of the results, for meta tensors and torch.compile.
struct Shapes {
  static Tensor gather(const Tensor& out, TensorList tensors, double /*scale*/,
                       const OptionalTensor& against) {
    check_if_known(check_gather, out, tensors, against);
    return sums(out, {3});
  }
  static void scatter(TensorList tensors, const Tensor& flat) {
    check_if_known(check_scatter, tensors, flat);
  }
  static Tensor advance(const Tensor& out, TensorList tensors, const Tensor& x,
                        const Tensor& direction, double /*step*/) {
    check_if_known(check_advance, out, tensors, x, direction);
    return sums(out, {2});
  }
  static Tensor dots(TensorList rows, TensorList vectors) {
    TORCH_CHECK_VALUE(!vectors.empty(), "torchqn::dots: vectors is empty");
    check_if_known(check_dots, rows, vectors);
    return sums(vectors[0], {std::ssize(rows), std::ssize(vectors)});
  }
  static Tensor store_pair(const Tensor& s, const Tensor& y, const Tensor& x,
                           const Tensor& gradient, TensorList rows, bool with_s,
                           const OptionalTensor& s_copy, const OptionalTensor& y_copy) {
    check_if_known(check_store_pair, s, y, x, gradient, rows, s_copy, y_copy);
    return sums(s, {std::ssize(rows) + 2, with_s ? 3 : 2});
  }
  static Tensor combine(const Tensor& out, const OptionalTensor& vector, TensorList rows,
                        const Tensor& coefficients) {
    check_if_known(check_combine, out, vector, rows, coefficients);
    return sums(out, {3});
  }
  static Tensor extend(const Tensor& out, const Tensor& row, const Tensor& vector, TensorList rows,
                       const Tensor& coefficients) {
    check_if_known(check_extend, out, row, vector, rows, coefficients);
    return sums(out, {3});
  }
  static Tensor dense_product(const Tensor& matrix, const Tensor& vector) {
    check_if_known(check_dense_product, matrix, vector);
    return at::empty_symint(vector.sym_sizes(), vector.options());
  }
  static Tensor dense_update(const Tensor& matrix, double /*scale*/, TensorList terms,
                             const Tensor& weights, const Tensor& vector) {
    check_if_known(check_dense_update, matrix, terms, weights, vector);
    return dense_product(matrix, vector);
  }
};

}  // namespace

bool has_kernels(at::Device device) {
  static const auto handle = c10::Dispatcher::singleton().findSchemaOrThrow("torchqn::dots", "");
  return (device.is_cpu() && handle.hasKernelForDispatchKey(c10::DispatchKey::CPU)) ||
         (device.is_cuda() && cuda_obstacle(device) == nullptr);
}

Tensor gather(const Tensor& out, TensorList tensors, double scale, const OptionalTensor& against) {
  return dispatch<gather>("torchqn::gather", out, tensors, scale, against);
}

void scatter(TensorList tensors, const Tensor& flat) {
  dispatch<scatter>("torchqn::scatter", tensors, flat);
}

Tensor advance(const Tensor& out, TensorList tensors, const Tensor& x, const Tensor& direction,
               double step) {
  return dispatch<advance>("torchqn::advance", out, tensors, x, direction, step);
}

Tensor dots(TensorList rows, TensorList vectors) {
  return dispatch<dots>("torchqn::dots", rows, vectors);
}

Tensor store_pair(const Tensor& s, const Tensor& y, const Tensor& x, const Tensor& gradient,
                  TensorList rows, bool with_s, const OptionalTensor& s_copy,
                  const OptionalTensor& y_copy) {
  return dispatch<store_pair>("torchqn::store_pair", s, y, x, gradient, rows, with_s, s_copy,
                              y_copy);
}

Tensor combine(const Tensor& out, const OptionalTensor& vector, TensorList rows,
               const Tensor& coefficients) {
  return dispatch<combine>("torchqn::combine", out, vector, rows, coefficients);
}

Tensor extend(const Tensor& out, const Tensor& row, const Tensor& vector, TensorList rows,
              const Tensor& coefficients) {
  return dispatch<extend>("torchqn::extend", out, row, vector, rows, coefficients);
}

Tensor dense_product(const Tensor& matrix, const Tensor& vector) {
  return dispatch<dense_product>("torchqn::dense_product", matrix, vector);
}

Tensor dense_update(const Tensor& matrix, double scale, TensorList terms, const Tensor& weights,
                    const Tensor& vector) {
  return dispatch<dense_update>("torchqn::dense_update", matrix, scale, terms, weights, vector);
}

TORCH_LIBRARY(torchqn, library) {
  for (const char* schema : {
           "gather(Tensor(a!) out, Tensor[] tensors, float scale=1.0, Tensor? against=None) "
           "-> Tensor",
           "scatter(Tensor(a!)[] tensors, Tensor flat) -> ()",
           "advance(Tensor(a!) out, Tensor(b!)[] tensors, Tensor x, Tensor direction, float step) "
           "-> Tensor",
           "dots(Tensor[] rows, Tensor[] vectors) -> Tensor",
           "store_pair(Tensor(a!) s, Tensor(b!) y, Tensor x, Tensor gradient, Tensor[] rows, "
           "bool with_s=False, Tensor(c!)? s_copy=None, Tensor(d!)? y_copy=None) -> Tensor",
           "combine(Tensor(a!) out, Tensor? vector, Tensor[] rows, Tensor coefficients) -> Tensor",
           "extend(Tensor(a!) out, Tensor(b!) row, Tensor vector, Tensor[] rows, "
           "Tensor coefficients) -> Tensor",
           "dense_product(Tensor matrix, Tensor vector) -> Tensor",
           "dense_update(Tensor(a!) matrix, float scale, Tensor[] terms, Tensor weights, "
           "Tensor vector) -> Tensor",
       }) {
    define(library, schema);
  }
}

TORCH_LIBRARY_IMPL(torchqn, CompositeExplicitAutograd, library) {
  register_kernels<Portable>(library);
}

// Lazy tensors turn every mutation into a new value, and can do that only for ATen's operators, so
// ours must have become those by then.
TORCH_LIBRARY_IMPL(torchqn, AutogradLazy, library) { register_kernels<Portable>(library); }
TORCH_LIBRARY_IMPL(torchqn, AutogradXLA, library) { register_kernels<Portable>(library); }

TORCH_LIBRARY_IMPL(torchqn, Meta, library) { register_kernels<Shapes>(library); }

}  // namespace torchqn::ops
