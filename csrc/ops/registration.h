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

/// Registers the static members of `Implementation` as the kernels of one dispatch key.
template <class Implementation>
void register_kernels(torch::Library& library) {
  library.impl("gather", TORCH_FN(Implementation::gather));
  library.impl("scatter", TORCH_FN(Implementation::scatter));
  library.impl("advance", TORCH_FN(Implementation::advance));
  library.impl("dots", TORCH_FN(Implementation::dots));
  library.impl("store_pair", TORCH_FN(Implementation::store_pair));
  library.impl("combine", TORCH_FN(Implementation::combine));
  library.impl("extend", TORCH_FN(Implementation::extend));
  library.impl("dense_product", TORCH_FN(Implementation::dense_product));
  library.impl("dense_update", TORCH_FN(Implementation::dense_update));
}

/// The same for the operators that bounds add.
template <class Implementation>
void register_box_kernels(torch::Library& library) {
  library.impl("_advance_within", TORCH_FN(Implementation::advance_within));
  library.impl("_free_largest", TORCH_FN(Implementation::free_largest));
  library.impl("_find_free", TORCH_FN(Implementation::find_free));
  library.impl("_aim", TORCH_FN(Implementation::aim));
  library.impl("_columns", TORCH_FN(Implementation::columns));
}

}  // namespace torchqn::ops
