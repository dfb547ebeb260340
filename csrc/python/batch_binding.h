// minimize_batch, for a function written in Python.
#pragma once

#include "batch/batch_loop.h"
#include "python/conversion.h"

namespace torchqn::python {

/// The fields of torchqn.BatchResult, in order, with a byte for each status.
inline py::tuple batch_fields(const BatchResult& result) {
  const py::bytes codes(reinterpret_cast<const char*>(result.status.data()), result.status.size());
  return py::make_tuple(result.x, result.fun, result.jac, result.success, codes, result.nit,
                        result.nfev);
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
        x0, batch_args, options,
        [write](const std::string& text) {
          const py::gil_scoped_acquire gil;
          write(text);
        });
  }
  return batch_fields(result);
}

}  // namespace torchqn::python
