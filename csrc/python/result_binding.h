// The error bars of results, and gradients through them. Python keeps the function and the point,
// and hands them back for each question.
#pragma once

#include "batch/error_bars.h"
#include "python/conversion.h"

namespace torchqn::python {

/// `absolute_sigma`, `kind` and `noise`.
inline ErrorOptions to_error_options(const py::tuple& question) {
  const c10::IValue kind = to_value(question[1]);
  const auto& names = detail::kNames<LossKind>;
  TORCH_CHECK_VALUE(kind.isNone() || detail::find_name(names, kind) < names.size(),
                    "kind must be None or one of ", c10::Join(", ", names), ", got ",
                    detail::describe(kind));
  return {.absolute_sigma = py::bool_(question[0]),
          .kind = detail::Codec<std::optional<LossKind>>::decode(kind),
          .noise = py::bool_(question[2])};
}

/// The fields of FitErrors in Python, in order.
inline py::tuple to_tuple(const detail::FitErrors& errors) {
  return py::make_tuple(errors.sparse ? py::cast(errors.sparse) : py::cast(errors.covariances),
                        errors.noise_variances, errors.meaning.words,
                        errors.meaning.degrees_of_freedom, errors.meaning.reduced_chi_square);
}

/// It holds no reference, so it can be dropped without the GIL.
inline TensorFunction to_function(py::handle function) {
  if (function.is_none()) {
    return nullptr;
  }
  return [function](const at::Tensor& x) {
    const py::gil_scoped_acquire gil;
    return function(x).cast<at::Tensor>();
  };
}

template <class Body>
auto without_gil(const Body& body) {
  const py::gil_scoped_release no_gil;
  return body();
}

inline at::Tensor standard_errors(py::handle covariances, const at::Tensor& noise_variances,
                                  py::handle function, const at::Tensor& x, bool noise) {
  detail::FitErrors errors = {.covariances = {}, .noise_variances = noise_variances};
  if (py::isinstance<detail::SparseCovariance>(covariances)) {
    errors.sparse = covariances.cast<std::shared_ptr<detail::SparseCovariance>>();
  } else {
    errors.covariances = covariances.cast<at::Tensor>();
  }
  return without_gil(
      [&, own = to_function(function)] { return errors.standard_errors(own, x, noise); });
}

inline MinimizeResult to_result(py::handle function, const at::Tensor& x, double value, int code,
                                const py::dict& group) {
  LBFGSOptions options;
  for (size_t i = 0; i < options.table().size(); ++i) {
    if (const std::string name = options.table()[i].name;
        (name == "bounds" || name == "weight_decay" || name == "maximize") &&
        group.contains(name)) {
      options.assign(i, to_value(group[name.c_str()]));
    }
  }
  MinimizeResult result{};
  result.x = x;
  result.fun = value;
  result.status = static_cast<Status>(code);
  result.source = {.function = to_function(function),
                   .bounds = options.bounds(),
                   .weight_decay = options.weight_decay(),
                   .maximize = options.maximize()};
  return result;
}

inline py::tuple result_errors(py::handle function, const at::Tensor& x, double value, int code,
                               const py::dict& group, const py::tuple& question) {
  const MinimizeResult result = to_result(function, x, value, code, group);
  return to_tuple(without_gil(
      [&, asked = to_error_options(question)] { return detail::errors_of(result, asked); }));
}

inline at::Tensor differentiable_solution(py::handle function, const at::Tensor& x, double value,
                                          int code, const py::dict& group) {
  const MinimizeResult result = to_result(function, x, value, code, group);
  return without_gil([&] { return detail::differentiable_solution(result); });
}

}  // namespace torchqn::python
