#pragma once

#include <ATen/ops/_foreach_copy.h>
#include <ATen/ops/empty.h>
#include <c10/core/GradMode.h>
#include <c10/util/SmallVector.h>

#include <tuple>
#include <vector>

#include "ops/checks.h"
#include "ops/passes.h"

namespace torchqn::ops {

/// The operators on fused kernels: each checks its tensors, turns them into a pass, and has the
/// back end run it. A back end is made for one call, from its device, and provides
///
/// - `const T* table(c10::ArrayRef<T>)`: a copy that lasts for the call, where kernels can read it;
/// - `const double* numbers(Tensor)`: the same for a tensor of numbers;
/// - `Tensor run(pass, Reduction)`: runs a pass and returns its float64 result.
template <class Backend>
class Fused {
 public:
  static Tensor gather(const Tensor& out, TensorList tensors, double scale,
                       const OptionalTensor& against) {
    check_gather(out, tensors, against);
    Backend backend(out.device());
    const Pieces pieces(tensors, out, Use::Source);
    copy(pieces.flat_views, pieces.leftovers);
    return backend.run(GatherPass{.size = out.numel(),
                                  .precision = precision(out),
                                  .out = target(out),
                                  .tensors = pieces.segments_for(backend),
                                  .scale = scale,
                                  .against = against ? against->const_data_ptr() : nullptr},
                       kSummary);
  }

  static void scatter(TensorList tensors, const Tensor& flat) {
    check_scatter(tensors, flat);
    Backend backend(flat.device());
    const Pieces pieces(tensors, flat, Use::Target);
    std::ignore = backend.run(ScatterPass{.size = flat.numel(),
                                          .precision = precision(flat),
                                          .tensors = pieces.segments_for(backend),
                                          .flat = flat.const_data_ptr()},
                              Reduction{});
    copy(pieces.leftovers, pieces.flat_views);
  }

  static Tensor advance(const Tensor& out, TensorList tensors, const Tensor& x,
                        const Tensor& direction, double step) {
    check_advance(out, tensors, x, direction);
    return move(out, tensors, x, direction, step, nullptr, nullptr);
  }

  static Tensor dots(TensorList rows, TensorList vectors) {
    check_dots(rows, vectors);
    Backend backend(vectors[0].device());
    const DotsPass pass{.size = vectors[0].numel(),
                        .rows = rows_for(backend, rows),
                        .vectors = rows_for(backend, vectors)};
    return run_products(backend, pass, pass);
  }

  static Tensor store_pair(const Tensor& s, const Tensor& y, const Tensor& x,
                           const Tensor& gradient, TensorList rows, bool with_s,
                           const OptionalTensor& s_copy, const OptionalTensor& y_copy) {
    check_store_pair(s, y, x, gradient, rows, s_copy, y_copy);
    Backend backend(s.device());
    PairPass pass{.products = {},
                  .s = target(s),
                  .y = target(y),
                  .x = x.const_data_ptr(),
                  .gradient = gradient.const_data_ptr(),
                  .s_copy = s_copy ? target(*s_copy) : nullptr,
                  .y_copy = y_copy ? target(*y_copy) : nullptr};
    pass.products = {
        .size = s.numel(),
        .rows = rows_for(backend, rows, {s_copy.value_or(s), y_copy.value_or(y)}),
        .vectors = rows_for(backend, {gradient, y}, with_s ? TensorList(s) : TensorList())};
    return run_products(backend, pass, pass.products);
  }

  static Tensor combine(const Tensor& out, const OptionalTensor& vector, TensorList rows,
                        const Tensor& coefficients) {
    check_combine(out, vector, rows, coefficients);
    Backend backend(out.device());
    return backend.run(CombinePass{.size = out.numel(),
                                   .precision = precision(out),
                                   .out = target(out),
                                   .vector = (vector ? *vector : out).const_data_ptr(),
                                   .rows = rows_for(backend, rows),
                                   .coefficients = backend.numbers(coefficients)},
                       kSummary);
  }

  static Tensor extend(const Tensor& out, const Tensor& row, const Tensor& vector, TensorList rows,
                       const Tensor& coefficients) {
    check_extend(out, row, vector, rows, coefficients);
    Backend backend(out.device());
    CombinePass pass{.size = out.numel(),
                     .precision = precision(out),
                     .out = target(out),
                     .vector = vector.const_data_ptr(),
                     .rows = rows_for(backend, rows),
                     .coefficients = backend.numbers(coefficients),
                     .row = target(row)};
    pass.rows.precision = precision(row);
    return backend.run(pass, kSummary);
  }

  static Tensor dense_product(const Tensor& matrix, const Tensor& vector) {
    check_dense_product(matrix, vector);
    Backend backend(vector.device());
    Tensor out = at::empty({vector.numel()}, vector.options());
    std::ignore = backend.run(dense_pass(source(matrix), vector, out), Reduction{});
    return out;
  }

  static Tensor dense_update(const Tensor& matrix, double scale, TensorList terms,
                             const Tensor& weights, const Tensor& vector) {
    check_dense_update(matrix, terms, weights, vector);
    Backend backend(vector.device());
    Tensor out = at::empty({vector.numel()}, vector.options());
    DensePass pass = dense_pass(target(matrix), vector, out);
    pass.update = true;
    pass.scale = scale;
    pass.terms = rows_for(backend, terms);
    pass.weights = backend.numbers(weights);
    std::ignore = backend.run(pass, Reduction{});
    return out;
  }

 protected:
  static constexpr Reduction kSummary = {.sums = 2, .maxima = 1};

  enum class Use : std::uint8_t { Source, Target };

  /// A list of tensors, divided into those that a kernel can copy and those left to ATen.
  struct Pieces {
    Pieces(TensorList tensors, const Tensor& flat, Use use) {
      int64_t offset = 0;
      for (const Tensor& tensor : tensors) {
        const int64_t size = tensor.numel();
        if (size == 0) {
          continue;
        }
        void* data = nullptr;
        if (tensor.is_contiguous() && tensor.scalar_type() == flat.scalar_type()) {
          data = use == Use::Target ? target(tensor) : source(tensor);
        } else {
          leftovers.push_back(tensor);
          flat_views.push_back(flat.detach().narrow(0, offset, size).view(tensor.sizes()));
        }
        segments.push_back({.data = data, .begin = offset, .end = offset + size});
        offset += size;
      }
    }

    Segments segments_for(Backend& backend) const {
      return {.items = backend.table(c10::ArrayRef<Segment>(segments)),
              .count = std::ssize(segments)};
    }

    c10::SmallVector<Segment, 16> segments;
    std::vector<Tensor> leftovers;
    std::vector<Tensor> flat_views;
  };

  static Tensor move(const Tensor& out, TensorList tensors, const Tensor& x,
                     const Tensor& direction, double step, const void* lower, const void* upper) {
    Backend backend(out.device());
    const Pieces pieces(tensors, out, Use::Target);
    Tensor result = backend.run(AdvancePass{.size = out.numel(),
                                            .precision = precision(out),
                                            .out = target(out),
                                            .tensors = pieces.segments_for(backend),
                                            .x = x.const_data_ptr(),
                                            .direction = direction.const_data_ptr(),
                                            .step = step,
                                            .lower = lower,
                                            .upper = upper},
                                Reduction{.maxima = 2});
    copy(pieces.leftovers, pieces.flat_views);
    return result;
  }

  static void copy(TensorList targets, TensorList sources) {
    if (!targets.empty()) {
      const c10::NoGradGuard no_grad;
      at::_foreach_copy_(targets, sources);
    }
  }

  /// For a field of a pass that other passes write through.
  static void* source(const Tensor& tensor) {
    return const_cast<void*>(tensor.const_data_ptr());  // NOLINT(*-const-cast)
  }

  /// Autograd learns of a write through a raw pointer only from the version counter.
  static void* target(const Tensor& tensor) {
    if (!tensor.is_inference()) {
      tensor.unsafeGetTensorImpl()->bump_version();
    }
    return tensor.mutable_data_ptr();
  }

  static Precision precision(const Tensor& tensor) {
    switch (tensor.scalar_type()) {
      case at::kBFloat16:
        return Precision::BFloat16;
      case at::kFloat:
        return Precision::Float32;
      default:
        return Precision::Float64;
    }
  }

  static Rows rows_for(Backend& backend, TensorList first, TensorList second = {}) {
    c10::SmallVector<const void*, 32> pointers;
    Rows rows;
    for (const TensorList list : {first, second}) {
      for (const Tensor& row : list) {
        pointers.push_back(row.const_data_ptr());
        rows.precision = precision(row);
      }
    }
    rows.items = backend.table(c10::ArrayRef<const void*>(pointers));
    rows.count = std::ssize(pointers);
    return rows;
  }

  template <class Pass>
  static Tensor run_products(Backend& backend, const Pass& pass, const DotsPass& products) {
    const int64_t rows = products.rows.count;
    const int64_t vectors = products.vectors.count;
    Tensor result = backend.run(pass, Reduction{.sums = rows * vectors});
    result.unsafeGetTensorImpl()->set_sizes_contiguous({rows, vectors});
    return result;
  }

  static DensePass dense_pass(void* matrix, const Tensor& vector, const Tensor& out) {
    return {.size = vector.numel(),
            .precision = precision(vector),
            .matrix = matrix,
            .vector = vector.const_data_ptr(),
            .out = out.mutable_data_ptr()};
  }
};

}  // namespace torchqn::ops
