// minimize_batch, for a function written in Python.
#pragma once

#include "batch/batch_loop.h"
#include "python/result_binding.h"

namespace torchqn::python {

/// Those of BatchSource::Squares.
using SquareFields = std::optional<std::tuple<at::Tensor, at::Tensor, int64_t, bool>>;

/// The fields of torchqn.BatchResult, in order, with a byte for each status.
inline py::tuple batch_fields(const BatchResult& result) {
  const py::bytes codes(reinterpret_cast<const char*>(result.status.data()), result.status.size());
  SquareFields squares;
  if (const auto own = result.source ? result.source->squares : std::nullopt) {
    squares = {own->inverses, own->variances, own->far_from_minimum, own->are_returned};
  }
  return py::make_tuple(result.x, result.fun, result.jac, result.success, codes, result.nit,
                        result.nfev, squares);
}

inline std::string batch_summary(std::string_view codes) {
  std::vector<Status> statuses;
  for (const char code : codes) {
    statuses.push_back(static_cast<Status>(code));
  }
  return detail::batch::summary(statuses);
}

inline BatchOptions to_batch_options(const py::dict& settings) {
  BatchOptions options;
  for (size_t i = 0; i < options.table().size(); ++i) {
    options.assign(i, to_value(settings[options.table()[i].name]));
  }
  return options;
}

/// The functions made here hold no reference, so they can be dropped without the GIL.
inline BatchFunction to_batch_function(py::handle fun) {
  return [fun](const at::Tensor& x, at::TensorList rows) {
    const py::gil_scoped_acquire gil;
    return fun(x, rows.vec()).cast<at::Tensor>();
  };
}

inline py::tuple solve_batch(py::handle fun, const at::Tensor& x0,
                             const std::vector<at::Tensor>& batch_args, const py::dict& settings,
                             py::handle callback, py::handle write) {
  BatchOptions options = to_batch_options(settings);
  if (!callback.is_none()) {
    options.callback([callback](const BatchResult& result) {
      const py::gil_scoped_acquire gil;
      return callback(batch_fields(result)).cast<bool>();
    });
  }
  return batch_fields(without_gil([&] {
    return detail::batch::solve(to_batch_function(fun), x0, batch_args, options,
                                {.write = writer_for(write)});
  }));
}

/// Returns the fields of FitErrors, or else the reasons for the rows that have none.
inline py::object batch_errors(py::handle fun, const std::vector<at::Tensor>& batch_args,
                               const py::dict& settings, const SquareFields& squares,
                               const std::tuple<at::Tensor, at::Tensor, at::Tensor>& ends,
                               const py::tuple& question, bool needs_reasons) {
  detail::BatchSource source = {.fun = to_batch_function(fun),
                                .batch_args = batch_args,
                                .options = to_batch_options(settings)};
  if (squares) {
    source.squares = std::make_from_tuple<detail::BatchSource::Squares>(*squares);
  }
  BatchResult result;
  std::tie(result.x, result.fun, result.success) = ends;
  result.source = std::make_shared<detail::BatchSource>(std::move(source));
  const ErrorOptions asked = to_error_options(question);
  if (needs_reasons) {
    return py::cast(
        without_gil([&] { return result.covariance_failures(asked.absolute_sigma, asked.kind); }));
  }
  return to_tuple(without_gil([&] { return detail::errors_of(result, asked); }));
}

}  // namespace torchqn::python
