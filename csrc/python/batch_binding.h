// minimize_batch, for a function written in Python.
#pragma once

#include "batch/batch_loop.h"
#include "python/conversion.h"

namespace torchqn::python {

using FitFields = std::tuple<at::Tensor, at::Tensor, at::Tensor, std::optional<at::Tensor>, double,
                             bool, bool, int64_t, double>;

inline std::optional<FitFields> fit_fields(const detail::BatchFits& fits) {
  if (!fits.matrices.defined()) {
    return std::nullopt;
  }
  return FitFields(fits.matrices, fits.reviewed, fits.reviewed_inverses,
                   fits.variances.defined() ? std::optional(fits.variances) : std::nullopt,
                   fits.known_variance, fits.is_likelihood, fits.has_partial_mean,
                   fits.far_from_minimum, fits.epsilon);
}

inline at::Tensor batch_covariance(const at::Tensor& x, const std::optional<FitFields>& fields,
                                   bool absolute_sigma) {
  BatchResult result;
  result.x = x;
  if (detail::BatchFits& fits = result.fits; fields) {
    std::optional<at::Tensor> variances;
    std::tie(fits.matrices, fits.reviewed, fits.reviewed_inverses, variances, fits.known_variance,
             fits.is_likelihood, fits.has_partial_mean, fits.far_from_minimum, fits.epsilon) =
        *fields;
    fits.variances = variances.value_or(at::Tensor());
  }
  return result.covariance(absolute_sigma);
}

/// The fields of torchqn.BatchResult, in order, with a byte for each status.
inline py::tuple batch_fields(const BatchResult& result) {
  const py::bytes codes(reinterpret_cast<const char*>(result.status.data()), result.status.size());
  return py::make_tuple(result.x, result.fun, result.jac, result.success, codes, result.nit,
                        result.nfev, fit_fields(result.fits));
}

inline std::string batch_summary(std::string_view codes) {
  std::vector<Status> statuses;
  for (const char code : codes) {
    statuses.push_back(static_cast<Status>(code));
  }
  return detail::batch::summary(statuses);
}

/// The functions made here hold no reference, so they can be dropped without the GIL.
inline py::tuple solve_batch(py::handle fun, const at::Tensor& x0,
                             const std::vector<at::Tensor>& batch_args, const py::dict& settings,
                             py::handle callback, py::handle write) {
  BatchOptions options;
  for (size_t i = 0; i < options.table().size(); ++i) {
    options.assign(i, to_value(settings[options.table()[i].name]));
  }
  if (!callback.is_none()) {
    options.callback([callback](const BatchResult& result) {
      const py::gil_scoped_acquire gil;
      return callback(batch_fields(result)).cast<bool>();
    });
  }
  BatchResult result;
  {
    const py::gil_scoped_release no_gil;
    result = detail::batch::solve(
        [fun](const at::Tensor& x, at::TensorList rows) {
          const py::gil_scoped_acquire gil;
          return fun(x, rows.vec()).cast<at::Tensor>();
        },
        x0, batch_args, options, {.write = writer_for(write)});
  }
  return batch_fields(result);
}

}  // namespace torchqn::python
