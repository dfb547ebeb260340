// What each family of operators needs to be defined, registered and called.
#pragma once

#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/ops/empty.h>
#include <torch/library.h>

#include <algorithm>
#include <string>

#include "ops/ops.h"

namespace torchqn::ops {

inline void define(torch::Library& library, const std::string& schema) {
  library.def(schema.c_str(), {at::Tag::pt2_compliant_tag});
  // Like an optimizer's other updates, the operators are invisible to autograd.
  library.impl(schema.substr(0, schema.find('(')).c_str(),
               torch::dispatch(c10::DispatchKey::Autograd, torch::CppFunction::makeFallthrough()));
}

template <auto Function, class... Arguments>
auto dispatch(const char* name, const Arguments&... arguments) {
  static const auto handle = c10::Dispatcher::singleton()
                                 .findSchemaOrThrow(name, "")
                                 .typed<std::remove_pointer_t<decltype(Function)>>();
  return handle.call(arguments...);
}

inline bool is_symbolic(const Tensor& tensor) {
  return tensor.defined() && tensor.unsafeGetTensorImpl()->has_symbolic_sizes_strides();
}
inline bool is_symbolic(const OptionalTensor& tensor) { return tensor && is_symbolic(*tensor); }
inline bool is_symbolic(TensorList tensors) {
  return std::ranges::any_of(tensors, [](const Tensor& tensor) { return is_symbolic(tensor); });
}

/// Symbolic shapes are checked when the real kernel runs.
template <class Check, class... Tensors>
void check_if_known(Check check, const Tensors&... tensors) {
  if (!(is_symbolic(tensors) || ...)) {
    check(tensors...);
  }
}

/// The result of an operator on meta tensors.
inline Tensor sums(const Tensor& like, at::IntArrayRef shape) {
  return at::empty(shape, like.options().dtype(at::kDouble));
}

/// The device of an operator's first tensor. Its first argument may be an empty list.
inline at::Device first_device(const Tensor& first, const auto&... /*others*/) {
  return first.device();
}
inline at::Device first_device(TensorList first, const Tensor& second, const auto&... /*others*/) {
  return (first.empty() ? second : first[0]).device();
}
inline at::Device first_device(TensorList first, TensorList second) {
  // Without any tensor, the dispatcher would not have come here.
  return (first.empty() ? second : first)[0].device();
}

/// Calls `Fused` on a device where the fused kernels run, and `Fallback` on any other.
template <auto Fused, auto Fallback, bool HasFallback, class = std::decay_t<decltype(Fused)>>
struct Either;

template <auto Fused, auto Fallback, bool HasFallback, class Result, class... Arguments>
struct Either<Fused, Fallback, HasFallback, Result (*)(Arguments...)> {
  static Result call(Arguments... arguments) {
    if constexpr (HasFallback) {
      if (!has_kernels(first_device(arguments...))) {
        return Fallback(arguments...);
      }
    }
    return Fused(arguments...);
  }
};

/// Registers the static members of `Implementation` as the kernels of one dispatch key.
template <class Implementation, class Fallback = Implementation>
void register_kernels(torch::Library& library) {
  constexpr bool kHasFallback = !std::is_same_v<Implementation, Fallback>;
  library.impl("gather",
               TORCH_FN((Either<Implementation::gather, Fallback::gather, kHasFallback>::call)));
  library.impl("scatter",
               TORCH_FN((Either<Implementation::scatter, Fallback::scatter, kHasFallback>::call)));
  library.impl("advance",
               TORCH_FN((Either<Implementation::advance, Fallback::advance, kHasFallback>::call)));
  library.impl("dots",
               TORCH_FN((Either<Implementation::dots, Fallback::dots, kHasFallback>::call)));
  library.impl(
      "store_pair",
      TORCH_FN((Either<Implementation::store_pair, Fallback::store_pair, kHasFallback>::call)));
  library.impl("combine",
               TORCH_FN((Either<Implementation::combine, Fallback::combine, kHasFallback>::call)));
  library.impl("extend",
               TORCH_FN((Either<Implementation::extend, Fallback::extend, kHasFallback>::call)));
  library.impl(
      "dense_product",
      TORCH_FN(
          (Either<Implementation::dense_product, Fallback::dense_product, kHasFallback>::call)));
  library.impl(
      "dense_update",
      TORCH_FN((Either<Implementation::dense_update, Fallback::dense_update, kHasFallback>::call)));
}

/// The same for the operators that bounds add.
template <class Implementation, class Fallback = Implementation>
void register_box_kernels(torch::Library& library) {
  constexpr bool kHasFallback = !std::is_same_v<Implementation, Fallback>;
  library.impl(
      "_advance_within",
      TORCH_FN(
          (Either<Implementation::advance_within, Fallback::advance_within, kHasFallback>::call)));
  library.impl(
      "_free_largest",
      TORCH_FN((Either<Implementation::free_largest, Fallback::free_largest, kHasFallback>::call)));
  library.impl(
      "_find_free",
      TORCH_FN((Either<Implementation::find_free, Fallback::find_free, kHasFallback>::call)));
  library.impl("_aim", TORCH_FN((Either<Implementation::aim, Fallback::aim, kHasFallback>::call)));
  library.impl("_columns",
               TORCH_FN((Either<Implementation::columns, Fallback::columns, kHasFallback>::call)));
}

}  // namespace torchqn::ops
