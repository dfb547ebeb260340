// minimize_batch, for a function written in Python.
#pragma once

#include "batch/batch_loop.h"
#include "batch/review.h"
#include "python/conversion.h"

namespace torchqn::python {

/// Those of BatchErrors, as plain values that Python can pickle.
using ErrorFields = std::tuple<at::Tensor, std::optional<at::Tensor>, double, bool, bool, int64_t>;

inline ErrorFields error_fields(const detail::BatchErrors& own) {
  return {
      own.inverses,         own.variances.defined() ? std::optional(own.variances) : std::nullopt,
      own.known_variance,   own.is_likelihood,
      own.has_partial_mean, own.far_from_minimum};
}

inline at::Tensor batch_covariance(const at::Tensor& x, const std::optional<ErrorFields>& fields,
                                   bool absolute_sigma) {
  BatchResult result;
  result.x = x;
  if (fields) {
    const auto& [inverses, variances, known, is_likelihood, has_partial_mean, far] = *fields;
    result.errors = std::make_shared<detail::BatchErrors>(
        detail::BatchErrors{{.inverses = inverses,
                             .variances = variances.value_or(at::Tensor()),
                             .known_variance = known,
                             .is_likelihood = is_likelihood,
                             .has_partial_mean = has_partial_mean},
                            far});
  }
  return result.covariance(absolute_sigma);
}

/// The fields of torchqn.BatchResult, in order, with a byte for each status.
inline py::tuple batch_fields(const BatchResult& result) {
  const py::bytes codes(reinterpret_cast<const char*>(result.status.data()), result.status.size());
  return py::make_tuple(result.x, result.fun, result.jac, result.success, codes, result.nit,
                        result.nfev,
                        result.errors ? std::optional(error_fields(*result.errors)) : std::nullopt);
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
