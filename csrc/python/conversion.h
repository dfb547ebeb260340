// Python values to and from the IValues that options and saved state are made of.
#pragma once

#include <torch/csrc/Dtype.h>
#include <torch/csrc/autograd/python_variable.h>
#include <torch/csrc/utils/pybind.h>

#include "checkpoint/snapshot.h"

namespace torchqn::python {

namespace py = pybind11;

/// Whatever has no counterpart becomes a string with its repr, so that the error that follows can
/// name both the option and the value.
inline c10::IValue to_value(py::handle object, int depth = 0) {
  // Bounds, the deepest valid value, are a pair of lists.
  constexpr int kDeepest = 2;
  PyObject* raw = object.ptr();
  if (object.is_none()) {
    return {};
  }
  if (PyBool_Check(raw)) {
    return raw == Py_True;
  }
  if (PyFloat_Check(raw)) {
    return PyFloat_AsDouble(raw);
  }
  if (PyUnicode_Check(raw)) {
    return object.cast<std::string>();
  }
  if (PyLong_Check(raw)) {
    int overflow = 0;
    const int64_t number = PyLong_AsLongLongAndOverflow(raw, &overflow);
    return overflow == 0 ? c10::IValue(number) : c10::IValue(py::str(object).cast<std::string>());
  }
  if (THPVariable_Check(raw)) {
    return THPVariable_Unpack(raw);
  }
  if (THPDtype_Check(raw)) {
    return py::str(object).attr("removeprefix")("torch.").cast<std::string>();
  }
  if ((PyTuple_Check(raw) || PyList_Check(raw)) && depth < kDeepest) {
    std::vector<c10::IValue> items;
    for (const py::handle item : object) {
      items.push_back(to_value(item, depth + 1));
    }
    return c10::ivalue::Tuple::create(std::move(items));
  }
  if (py::hasattr(object, "__array__") && py::hasattr(object, "ndim")) {
    const bool is_scalar = object.attr("ndim").cast<int>() == 0 && depth <= kDeepest;
    return is_scalar ? to_value(object.attr("item")(), kDeepest + 1)
                     : py::module_::import("torch")
                           .attr("tensor")(object, py::arg("device") = "cpu")
                           .cast<at::Tensor>();
  }
  return py::repr(object).cast<std::string>();
}

inline py::object to_object(const c10::IValue& value) {
  if (value.isTuple()) {
    py::list items;
    for (const c10::IValue& item : value.toTupleRef().elements()) {
      items.append(to_object(item));
    }
    return py::tuple(items);
  }
  if (value.isTensor()) {
    return py::cast(value.toTensor());
  }
  if (value.isString()) {
    return py::str(value.toStringRef());
  }
  if (value.isBool()) {
    return py::bool_(value.toBool());
  }
  if (value.isInt()) {
    return py::int_(value.toInt());
  }
  return value.isDouble() ? py::object(py::float_(value.toDouble())) : py::none();
}

inline detail::Fields to_fields(const py::dict& dict) {
  detail::Fields fields;
  for (const auto& [name, value] : dict) {
    fields[py::str(name)] = to_value(value);
  }
  return fields;
}

inline py::dict to_dict(const detail::Fields& fields) {
  py::dict dict;
  for (const auto& [name, value] : fields) {
    dict[py::str(name)] = to_object(value);
  }
  return dict;
}

/// It holds no reference, so it can be dropped without the GIL.
inline detail::Write writer_for(py::handle write) {
  return [write](const std::string& text) {
    const py::gil_scoped_acquire gil;
    write(text);
  };
}

}  // namespace torchqn::python
