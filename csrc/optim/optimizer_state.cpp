#include "optim/optimizer_state.h"

#include <ATen/ops/cat.h>
#include <ATen/ops/view_as_complex.h>
#include <c10/core/GradMode.h>
#include <c10/util/ScopeExit.h>

#include "distributed/shared_outcome.h"
#include "loop/report.h"
#include "optim/bound_method.h"

namespace torchqn::detail {

/// Admits one call at a time, and keeps autograd and autocast out of the optimizer's arithmetic.
class Engine::Access {
 public:
  enum class Kind : std::uint8_t { Changes, Reads };

  Access(Engine& engine, const char* function, Kind kind) : engine_(engine) {
    std::thread::id user;
    is_outermost_ = engine.user_.compare_exchange_strong(user, std::this_thread::get_id());
    if (is_outermost_) {
      return;
    }
    TORCH_CHECK(user == std::this_thread::get_id(), function,
                " was called while another thread is using this optimizer");
    TORCH_CHECK(kind == Kind::Reads && engine.solver_->is_in_callback(), function,
                " was called from inside this optimizer's own step(), by its closure or callback");
  }

  /// For calls that only read: the solver with the groups' options, or in a callback, unchanged.
  Access(Engine& engine, const char* function, const Setup& setup)
      : Access(engine, function, Kind::Reads) {
    if (is_outermost_) {
      engine.synchronize(setup);
    }
  }

  Access(const Access&) = delete;
  Access& operator=(const Access&) = delete;
  ~Access() {
    if (is_outermost_) {
      engine_.user_ = std::thread::id();
    }
  }

 private:
  Engine& engine_;
  bool is_outermost_;
  c10::NoGradGuard no_grad_;
  c10::impl::ExcludeDispatchKeyGuard no_autocast_{c10::autocast_dispatch_keyset};
};

Engine::Engine(const Setup& setup) { reset(setup); }

Engine::~Engine() = default;

void Engine::check(const Setup& setup) { const Engine trial(setup); }

void Engine::reset(const Setup& setup) {
  const Access access(*this, "reset()", Access::Kind::Changes);
  solver_ = std::make_unique<Solver>(setup, Report());
  report_ = Report();
  warned_statuses_ = 0;
}

void Engine::synchronize(const Setup& setup) {
  const Layout::Change change = solver_->compare(setup);
  if (change == Layout::Change::None) {
    solver_->configure(setup);
    return;
  }
  // Pairs over other parameters mean nothing for these, but a move to another device keeps them.
  auto solver = std::make_unique<Solver>(setup, report_);
  if (change == Layout::Change::Device) {
    solver_->configure(setup);
    solver->load(solver_->save(setup.common().optimizer_name(), /*is_padded=*/false));
  }
  solver_ = std::move(solver);
}

Tensor Engine::step(const Setup& setup, std::function<Tensor()> closure) {
  const CallerState caller;
  const Access access(*this, "step()", Access::Kind::Changes);
  synchronize(setup);
  const auto publish = c10::make_scope_exit([&] { report_ = solver_->report(); });
  Tensor loss =
      solver_->step(setup, Closure(solver_->layout(), std::move(closure), setup.hooks, caller));

  const Report& report = solver_->report();
  const uint32_t bit = 1U << static_cast<unsigned>(report.status);
  if (is_stuck(report.status) &&
      (std::exchange(warned_statuses_, warned_statuses_ | bit) & bit) == 0) {
    TORCH_WARN("torchqn.", setup.common().optimizer_name(), " stopped with status '", report.status,
               "'. ", report.message);
  }
  return loss;
}

const Report& Engine::report() const {
  const bool is_in_callback =
      user_.load() == std::this_thread::get_id() && solver_->is_in_callback();
  return is_in_callback ? solver_->report() : report_;
}

Snapshot Engine::save(const Setup& setup) {
  const Access access(*this, "saving", setup);
  return solver_->save(setup.common().optimizer_name());
}

void Engine::check_origin(const Fields& shared, const OptionTable& options) {
  detail::check_origin(shared, options.optimizer_name());
}

void Engine::load(const Setup& setup, const Snapshot& snapshot) {
  const Access access(*this, "loading", Access::Kind::Changes);
  auto solver = std::make_unique<Solver>(setup, Report());
  // Each rank checks its own shards, and none may go on with a state that another has refused.
  const VectorSpace& space = solver->layout().space();
  SharedOutcome outcome(space.collectives(), "loading", [&] { solver->load(snapshot); });
  if (space.shape().is_sharded) {
    Readback readback = space.readback();
    outcome.request(readback);
    readback.fetch();
  }
  outcome.check();
  solver_ = std::move(solver);
  report_ = solver_->report();
}

std::vector<Tensor> Engine::like_parameters(const Tensor& vector) const {
  std::vector<Tensor> tensors = solver_->parameters().split(vector);
  for (size_t i = 0; i < tensors.size(); ++i) {
    if (solver_->layout().parameters()[i].tensor.is_complex()) {
      tensors[i] = at::view_as_complex(tensors[i].clone());
    }
  }
  return tensors;
}

std::vector<Tensor> Engine::final_gradients() const {
  return like_parameters(solver_->final_gradient());
}

Tensor Engine::apply_inverse(TensorList tensors) const {
  Tensor vector;
  Tensor product;
  solver_->parameters().join(vector, tensors);
  solver_->model().inverse_product(product, vector);
  return product;
}

std::vector<Tensor> Engine::inverse_hessian_product(const Setup& setup, TensorList tensors) {
  const Access access(*this, "inverse_hessian_product()", setup);
  const std::vector<Parameter>& parameters = solver_->layout().parameters();
  TORCH_CHECK_VALUE(tensors.size() == parameters.size(),
                    "inverse_hessian_product() needs one tensor for each of the ",
                    parameters.size(), " trainable parameters, got ", tensors.size());
  for (size_t i = 0; i < tensors.size(); ++i) {
    const Tensor& parameter = parameters[i].tensor;
    TORCH_CHECK_VALUE(tensors[i].sizes() == parameter.sizes() &&
                          tensors[i].is_complex() == parameter.is_complex(),
                      "inverse_hessian_product(): tensor ", i, " must be like its parameter, ",
                      describe(parameter), ", got ", describe(tensors[i]));
  }
  return like_parameters(apply_inverse(tensors));
}

Tensor Engine::inverse_hessian_product(const Setup& setup, const Tensor& vector) {
  const Access access(*this, "inverse_hessian_product()", setup);
  const Layout& layout = solver_->layout();
  TORCH_CHECK_VALUE(
      !layout.space().shape().is_sharded,
      "with sharded parameters, inverse_hessian_product() needs a tensor for each of them");
  const Tensor flat = real_view(vector).reshape({-1});
  TORCH_CHECK_VALUE(flat.numel() == layout.space().shape().whole_size,
                    "inverse_hessian_product() needs ", layout.space().shape().whole_size,
                    " real values, as the trainable parameters have, got ", describe(vector));
  std::vector<int64_t> sizes;
  for (const Parameter& parameter : layout.parameters()) {
    sizes.push_back(parameter.size);
  }
  std::vector<Tensor> pieces =
      solver_->parameters().split(apply_inverse(flat.split_with_sizes(sizes)));
  for (Tensor& piece : pieces) {
    piece = piece.reshape({-1});
  }
  const Tensor product = (pieces.empty() ? flat : at::cat(pieces)).view(real_view(vector).sizes());
  return vector.is_complex() ? at::view_as_complex(product) : product;
}

Spectrum Engine::spectrum(const Setup& setup) {
  const Access access(*this, "spectrum()", setup);
  return solver_->model().spectrum();
}

}  // namespace torchqn::detail
