#pragma once

#include <torch/csrc/Exceptions.h>

#include <algorithm>
#include <array>

namespace torchqn::python {

/// Whether a Python exception is of a class by which torch, or a backward that is written in
/// Python, objects to a batched or differentiated gradient. If so it is cleared. Subclasses are the
/// user's own.
inline bool clear_if_torchs(const std::exception& error) {
  const pybind11::gil_scoped_acquire gil;
  const PyObject* type = nullptr;
  if (const auto* of_autograd = dynamic_cast<const python_error*>(&error)) {
    type = of_autograd->type != nullptr ? of_autograd->type : PyErr_Occurred();
  } else if (const auto* of_call = dynamic_cast<const pybind11::error_already_set*>(&error)) {
    type = of_call->type().ptr();
  }
  const std::array classes = {PyExc_RuntimeError,  PyExc_NotImplementedError, PyExc_TypeError,
                              PyExc_ValueError,    PyExc_IndexError,          PyExc_AttributeError,
                              PyExc_AssertionError};
  if (std::ranges::find(classes, type) == classes.end()) {
    return false;
  }
  // Autograd also sets Python's error indicator.
  PyErr_Clear();
  return true;
}

}  // namespace torchqn::python
