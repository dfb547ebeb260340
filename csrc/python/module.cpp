// torchqn._C: an OptimizerState, driven by the param_groups of a Python optimizer.
#include <ATen/ops/scalar_tensor.h>
#include <torch/csrc/Exceptions.h>
#include <torchqn/build_info.h>

#include <torch/csrc/distributed/c10d/ProcessGroup.hpp>

#include "graph/giving_way.h"
#include "graph/hooks.h"
#include "methods/catalogue.h"
#include "optim/optimizer_state.h"
#include "python/batch_binding.h"
#include "python/conversion.h"
#include "python/errors.h"

namespace torchqn::python {
namespace {

using at::Tensor;
using detail::default_options;
using detail::OptimizerState;
using detail::OptionTable;

using python::to_tuple;

/// The fields of torchqn.Report, in order.
py::tuple to_tuple(const Report& report) {
  return py::make_tuple(to_string(report.status), report.converged, report.message, report.loss,
                        report.grad_norm, report.iterations, report.evaluations, report.hvps,
                        report.skipped_pairs, report.restarts, report.total_iterations,
                        report.total_evaluations, report.total_hvps, report.total_skipped_pairs,
                        report.total_restarts, report.weight_decay, report.noise,
                        report.effective_parameters);
}

/// The functions made here hold no reference, so they can be copied and dropped without the GIL.
/// The caller's arguments keep the objects alive.
std::function<void()> with_gil(py::handle object, const char* method) {
  return [object, method] {
    const py::gil_scoped_acquire gil;
    object.attr(method)();
  };
}

/// One call's view of a Python optimizer: its groups, and `_Shards` if it has DTensors.
class PythonGroups {
 public:
  PythonGroups(const OptionTable& defaults, const py::list& param_groups, py::handle shards) {
    std::vector<Tensor> tensors;
    for (const py::handle item : param_groups) {
      const auto group = item.cast<py::dict>();
      OptionTable& options = *options_.emplace_back(defaults.copy());
      for (size_t i = 0; i < options.table().size(); ++i) {
        const char* name = options.table()[i].name;
        PyObject* value = PyDict_GetItemString(group.ptr(), name);
        TORCH_CHECK_VALUE(value != nullptr, "the option '", name, "' of group ",
                          options_.size() - 1, " is missing");
        options.assign(i, to_value(value));
      }
      tensors.clear();
      for (const py::handle tensor : group["params"]) {
        tensors.push_back(tensor.cast<Tensor>());
      }
      groups_.add(tensors, options);
      if (group.contains("param_names")) {
        name_last(group["param_names"].cast<std::vector<std::string>>());
      }
    }
    if (options_.empty()) {
      groups_.add({}, *options_.emplace_back(defaults.copy()));
    }
    if (!shards.is_none()) {
      use_shards(shards);
    }
    groups_.hooks.poll = [] {
      const py::gil_scoped_acquire gil;
      // As before a call of the closure, an exception that was handled may still be set.
      PyErr_Clear();
      if (PyErr_CheckSignals() != 0) {
        throw py::error_already_set();
      }
    };
  }

  [[nodiscard]] const detail::Groups& get() const { return groups_; }
  detail::Hooks& hooks() { return groups_.hooks; }
  detail::Attachments& attachments() { return options_[groups_.lead]->attachments(); }

 private:
  void name_last(const std::vector<std::string>& names) {
    const size_t count = std::min(names.size(), groups_.listed.size());
    for (size_t i = 0; i < count; ++i) {
      groups_.listed[groups_.listed.size() - count + i].name = names[i];
    }
  }

  void use_shards(py::handle shards) {
    using Place = std::tuple<Tensor, std::optional<std::vector<int64_t>>, int64_t>;
    const auto places = shards.attr("places")().cast<std::vector<Place>>();
    for (size_t i = 0; i < places.size(); ++i) {
      const auto& [local, whole_shape, first_row] = places[i];
      groups_.listed.at(i).tensor = local;
      if (whole_shape) {
        groups_.listed[i].shard =
            detail::Shard{.whole_shape = *whole_shape, .first_row = first_row};
      }
    }
    groups_.counts = shards.attr("counts").cast<bool>();
    groups_.hooks.clear_gradients = with_gil(shards, "clear_gradients");
    groups_.hooks.expose_gradients = with_gil(shards, "expose_gradients");
  }

  std::vector<std::unique_ptr<OptionTable>> options_;
  detail::Groups groups_;
};

struct ResidualList {
  std::vector<Tensor> tensors;
};

Tensor to_loss(const py::object& result) {
  if (result.is_none() || THPVariable_Check(result.ptr())) {
    return result.is_none() ? Tensor() : THPVariable_Unpack(result.ptr());
  }
  TORCH_CHECK_TYPE(py::hasattr(result, "__float__"),
                   "the closure must return the loss, as a tensor or a number, got ",
                   Py_TYPE(result.ptr())->tp_name);
  return at::scalar_tensor(py::float_(result).cast<double>(), at::kDouble);
}

/// It keeps no Python object between calls, so the garbage collector can see every reference to
/// the optimizer. The GIL is released around the library, because backward() refuses to run with
/// it.
class Binding {
 public:
  Binding(const std::string& name, const py::list& param_groups, py::handle shards,
          py::handle process_group, bool reduce_gradients)
      : defaults_(default_options(name)) {
    defaults_->attachments().reduce_gradients = reduce_gradients;
    if (!process_group.is_none()) {
      defaults_->attachments().collectives = detail::borrowed_collectives_of(
          process_group.cast<c10::intrusive_ptr<c10d::ProcessGroup>>());
    }
    state_ = run(param_groups, shards, [](const detail::Groups& groups) {
      return std::make_unique<OptimizerState>(groups);
    });
  }

  void check(const py::list& param_groups, py::handle shards) {
    run(param_groups, shards, OptimizerState::check);
  }

  py::object step(const py::list& param_groups, py::handle shards, py::handle closure,
                  py::handle callback, py::handle write, const std::shared_ptr<GradScaler>& scaler,
                  py::handle state) {
    PythonGroups python_groups(*defaults_, param_groups, shards);
    python_groups.attachments().grad_scaler = scaler;
    if (!callback.is_none()) {
      python_groups.attachments().callback = [callback](const Report& report) {
        const py::gil_scoped_acquire gil;
        return callback(to_tuple(report)).cast<bool>();
      };
    }
    if (!write.is_none()) {
      python_groups.attachments().progress = writer_for(write);
    }
    std::optional<bool> is_number;
    int64_t calls = state_->torch_state().func_evals;
    std::vector<Tensor> residuals;
    python_groups.hooks().take_residuals = [&] { return std::exchange(residuals, {}); };
    std::function<Tensor()> function;
    if (!closure.is_none()) {
      function = [&] {
        const py::gil_scoped_acquire gil;
        // When a backward written in Python raises, autograd also sets Python's error indicator. If
        // the optimizer has handled that exception and evaluates again, it is still set.
        PyErr_Clear();
        show(state, calls++);
        const py::object result = closure();
        // Only the Gauss-Newton classes wrap a closure so that it returns this.
        if (py::isinstance<ResidualList>(result)) {
          residuals = result.cast<ResidualList>().tensors;
          return Tensor();
        }
        is_number = is_number.value_or(!THPVariable_Check(result.ptr()));
        return to_loss(result);
      };
    }
    Tensor loss;
    {
      const py::gil_scoped_release no_gil;
      loss = state_->step(python_groups.get(), std::move(function));
    }
    return loss.defined() && is_number == true ? py::float_(loss.item<double>()) : py::cast(loss);
  }

  [[nodiscard]] py::tuple report() const { return to_tuple(state_->report()); }

  /// Writes what torch.optim.LBFGS keeps in the state of its first parameter.
  void show(py::handle state, int64_t calls = 0) const {
    // Made once, because this runs before every call of the closure. They are never freed.
    static const std::array<PyObject*, 3> names = {PyUnicode_InternFromString("n_iter"),
                                                   PyUnicode_InternFromString("func_evals"),
                                                   PyUnicode_InternFromString("prev_loss")};
    const detail::TorchState own = state_->torch_state();
    state[names[0]] = own.n_iter;
    state[names[1]] = calls > 0 ? calls : own.func_evals;
    state[names[2]] = own.prev_loss;
  }

  [[nodiscard]] std::vector<Tensor> gradients() const { return state_->final_gradients(); }

  [[nodiscard]] bool has_gradient_reducer() const { return state_->has_gradient_reducer(); }

  void silence_status_warnings() { state_->silence_status_warnings(); }

  void reset(const py::list& param_groups, py::handle shards) {
    run(param_groups, shards, [&](const detail::Groups& groups) { state_->reset(groups); });
  }

  /// The shared fields, those of each parameter, and each group's options as plain values.
  py::tuple save(const py::list& param_groups, py::handle shards, bool names_only) {
    std::vector<detail::Fields> options;
    const detail::Snapshot snapshot = run(param_groups, shards, [&](const detail::Groups& groups) {
      for (const OptionTable* table : groups.options) {
        options.push_back(detail::fields_of(*table));
      }
      return state_->save(groups, names_only ? detail::Extent::Names : detail::Extent::Padded);
    });
    return py::make_tuple(to_dict(snapshot.shared), to_dicts(snapshot.parameters),
                          to_dicts(options));
  }

  py::dict check_origin(const py::dict& shared) {
    return to_dict(OptimizerState::check_origin(to_fields(shared), *defaults_));
  }

  void load(const py::list& param_groups, py::handle shards, const py::dict& shared,
            const std::vector<py::dict>& parameters) {
    detail::Snapshot snapshot = {.shared = to_fields(shared), .parameters = {}};
    for (const py::dict& fields : parameters) {
      snapshot.parameters.push_back(to_fields(fields));
    }
    run(param_groups, shards,
        [&](const detail::Groups& groups) { state_->load(groups, snapshot); });
  }

  template <class Vector>
  Vector inverse_hessian_product(const py::list& param_groups, py::handle shards,
                                 const Vector& vector) {
    return run(param_groups, shards, [&](const detail::Groups& groups) {
      return state_->inverse_hessian_product(groups, vector);
    });
  }

  py::tuple spectrum(const py::list& param_groups, py::handle shards) {
    const Spectrum result = run(param_groups, shards, [&](const detail::Groups& groups) {
      return state_->spectrum(groups);
    });
    return py::make_tuple(result.smallest, result.largest, result.condition_number);
  }

  py::tuple fit_errors(const py::list& param_groups, py::handle shards, const py::tuple& question) {
    const ErrorOptions options = to_error_options(question);
    return to_tuple(run(param_groups, shards, [&](const detail::Groups& groups) {
      return state_->fit_errors(groups, options);
    }));
  }

  Tensor standard_errors(const py::list& param_groups, py::handle shards,
                         const std::optional<Tensor>& values, const py::tuple& question) {
    const ErrorOptions options = to_error_options(question);
    return run(param_groups, shards, [&](const detail::Groups& groups) {
      return state_->standard_errors(groups, values.value_or(Tensor()), options);
    });
  }

  /// As the numbers of the enum.
  std::vector<int> jacobian_methods(const py::list& param_groups, py::handle shards) {
    std::vector<int> codes;
    for (const JacobianMethod method : run(param_groups, shards, [&](const detail::Groups& groups) {
           return state_->jacobian_methods(groups);
         })) {
      codes.push_back(static_cast<int>(method));
    }
    return codes;
  }

 private:
  template <class Body>
  std::invoke_result_t<Body, const detail::Groups&> run(const py::list& param_groups,
                                                        py::handle shards, const Body& body) {
    const PythonGroups python_groups(*defaults_, param_groups, shards);
    const py::gil_scoped_release no_gil;
    return body(python_groups.get());
  }

  static py::list to_dicts(const std::vector<detail::Fields>& list) {
    py::list dicts;
    for (const detail::Fields& fields : list) {
      dicts.append(to_dict(fields));
    }
    return dicts;
  }

  std::unique_ptr<OptionTable> defaults_;
  std::unique_ptr<OptimizerState> state_;
};

/// Turns torch's C++ errors and warnings into Python's.
template <class Body>
auto translated(const Body& body) {
  HANDLE_TH_ERRORS
  return body();
  END_HANDLE_TH_ERRORS_PYBIND
}

template <class Result, class... Arguments>
auto translating(Result (Binding::*method)(Arguments...)) {
  return [method](Binding& binding, Arguments... arguments) {
    return translated([&] { return (binding.*method)(arguments...); });
  };
}

}  // namespace

PYBIND11_MODULE(_C, module) {
  detail::set_foreign_error_test(clear_if_torchs);

  py::class_<GradScaler, std::shared_ptr<GradScaler>>(module, "LossScale")
      .def(py::init<double, double, double, int64_t>())
      .def_readonly("scale", &GradScaler::scale);

  py::class_<ResidualList>(module, "ResidualList").def(py::init<std::vector<Tensor>>());

  py::class_<Binding>(module, "Binding")
      .def(py::init([](const std::string& name, const py::list& param_groups, py::handle shards,
                       py::handle process_group, bool reduce_gradients) {
        return translated([&] {
          return std::make_unique<Binding>(name, param_groups, shards, process_group,
                                           reduce_gradients);
        });
      }))
      .def("check", translating(&Binding::check))
      .def("step", translating(&Binding::step))
      .def("report", &Binding::report)
      .def("show", [](const Binding& binding, py::handle state) { binding.show(state); })
      .def("gradients", &Binding::gradients)
      .def("has_gradient_reducer", &Binding::has_gradient_reducer)
      .def("silence_status_warnings", &Binding::silence_status_warnings)
      .def("reset", translating(&Binding::reset))
      .def("save", translating(&Binding::save))
      .def("check_origin", translating(&Binding::check_origin))
      .def("load", translating(&Binding::load))
      .def("inverse_product_of_vector", translating(&Binding::inverse_hessian_product<Tensor>))
      .def("inverse_product_of_tensors",
           translating(&Binding::inverse_hessian_product<std::vector<Tensor>>))
      .def("fit_errors", translating(&Binding::fit_errors))
      .def("standard_errors", translating(&Binding::standard_errors))
      .def("jacobian_methods", translating(&Binding::jacobian_methods))
      .def("spectrum", translating(&Binding::spectrum));

  module.def("minimize_batch", torch::wrap_pybind_function(solve_batch));
  module.def("batch_errors", torch::wrap_pybind_function(batch_errors), py::arg(), py::arg(),
             py::arg(), py::arg(), py::arg(), py::arg(), py::arg("needs_reasons") = false);
  using detail::SparseCovariance;
  py::class_<SparseCovariance, std::shared_ptr<SparseCovariance>>(module, "SparseCovariance")
      .def("variances", &SparseCovariance::variances)
      .def("matrix", torch::wrap_pybind_function([](const SparseCovariance& own) {
             return without_gil([&] { return own.matrix(); });
           }));
  module.def("result_errors", torch::wrap_pybind_function(result_errors));
  module.def("differentiable_solution", torch::wrap_pybind_function(differentiable_solution));
  module.def("standard_errors", torch::wrap_pybind_function(standard_errors));
  module.def("batch_summary", batch_summary);
  module.def("set_accumulators_aside", [](const std::vector<Tensor>& leaves) {
    return py::cpp_function(detail::set_accumulators_aside(leaves));
  });
  module.def("default_options", [](const std::string& name) {
    return to_dict(detail::fields_of(*default_options(name)));
  });
  module.def("build_info", [] {
    const BuildInfo info = build_info();
    return py::make_tuple(info.version, info.torch_version, info.cpu_kernel,
                          info.cuda_architectures);
  });
}

}  // namespace torchqn::python
