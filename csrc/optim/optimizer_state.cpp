#include "optim/optimizer_state.h"

#include <ATen/ops/cat.h>
#include <ATen/ops/view_as_complex.h>
#include <c10/core/GradMode.h>
#include <c10/core/InferenceMode.h>
#include <c10/util/ScopeExit.h>

#include "checkpoint/migration.h"
#include "distributed/shared_outcome.h"
#include "graph/hooks.h"
#include "inference/covariance.h"
#include "loop/report.h"
#include "model/gauss_newton/gauss_newton.h"
#include "optim/method_instance.h"

namespace torchqn::detail {

/// In inference mode a closure records no graph, and the optimizer's own vectors could not be
/// written to outside it.
class OutsideInferenceMode {
 public:
  OutsideInferenceMode() {
    if (c10::InferenceMode::is_enabled()) {
      guard_.emplace(false);
    }
  }

 private:
  std::optional<c10::InferenceMode> guard_;
};

/// Admits one call at a time, and keeps autograd and autocast out of the optimizer's arithmetic.
class OptimizerState::Access {
 public:
  enum class Kind : std::uint8_t { Changes, Reads };

  Access(OptimizerState& state, const char* function, Kind kind) : state_(state) {
    std::thread::id user;
    is_outermost_ = state.user_.compare_exchange_strong(user, std::this_thread::get_id());
    if (is_outermost_) {
      return;
    }
    TORCH_CHECK(user == std::this_thread::get_id(), function,
                " was called while another thread is using this optimizer");
    TORCH_CHECK(kind == Kind::Reads && state.instance_->is_in_callback(), function,
                " was called from inside this optimizer's own step(), by its closure or callback");
  }

  /// For calls that only read: the method with the groups' options, or in a callback, unchanged.
  Access(OptimizerState& state, const char* function, const Groups& groups)
      : Access(state, function, Kind::Reads) {
    if (is_outermost_) {
      state.synchronize(groups);
    }
  }

  Access(const Access&) = delete;
  Access& operator=(const Access&) = delete;
  ~Access() {
    if (is_outermost_) {
      state_.user_ = std::thread::id();
    }
  }

 private:
  OptimizerState& state_;
  bool is_outermost_;
  OutsideInferenceMode no_inference_;
  c10::NoGradGuard no_grad_;
  c10::impl::ExcludeDispatchKeyGuard no_autocast_{c10::autocast_dispatch_keyset};
};

OptimizerState::OptimizerState(const Groups& groups) { reset(groups); }

OptimizerState::~OptimizerState() = default;

void OptimizerState::check(const Groups& groups) { const OptimizerState trial(groups); }

void OptimizerState::reset(const Groups& groups) {
  const Access access(*this, "reset()", Access::Kind::Changes);
  instance_ = std::make_unique<MethodInstance>(groups, slots_.hand_set());
  report_ = Report();
  warned_statuses_ = 0;
}

void OptimizerState::synchronize(const Groups& groups) {
  const Layout::Change change = instance_->compare(groups);
  if (change == Layout::Change::None) {
    instance_->configure(groups);
    return;
  }
  // Pairs over other parameters mean nothing for these, but a move to another device keeps them.
  auto instance = std::make_unique<MethodInstance>(groups, slots_.hand_set(), report_,
                                                   instance_->torch_state());
  if (change == Layout::Change::Device) {
    instance_->configure(groups);
    instance->load(instance_->save(groups.common().optimizer_name(), Extent::Filled));
  }
  instance_ = std::move(instance);
}

Tensor OptimizerState::step(const Groups& groups, std::function<Tensor()> closure) {
  const OutsideInferenceMode no_inference;
  const CallerState caller;
  const Access access(*this, "step()", Access::Kind::Changes);
  synchronize(groups);
  const auto publish = c10::make_scope_exit([&] { report_ = instance_->report(); });
  // The first call of the closure may make the step start again: a tensor becomes trainable, a lazy
  // one gets its shape, or a zeroed gradient has to be restored.
  constexpr int kMostStarts = 4;
  int64_t evaluations = 0;
  for (int start = 0; start < kMostStarts; ++start) {
    const std::optional<StepStart> before = start_to_return_to(groups);
    try {
      const auto close = c10::make_scope_exit([&] { slots_.close(instance_->layout()); });
      const auto [loss, outcome] = instance_->step(
          groups, Closure(instance_->layout(), slots_, closure, groups.hooks, caller), evaluations);
      warn_once(groups, outcome);
      return loss;
    } catch (const LayoutOutdated& change) {
      if (!change.has_left_gradients) {
        evaluations = instance_->report().evaluations;
      } else if (closure) {
        closure = [loss = change.loss] { return loss; };
      }
      synchronize(groups);
    } catch (const Refusal&) {
      if (before) {
        return_to(*before, groups);
      }
      throw;
    }
  }
  C10_THROW_ERROR(
      ValueError,
      "the closure changes the shape, dtype, device or requires_grad of a parameter at every call");
}

std::optional<OptimizerState::StepStart> OptimizerState::start_to_return_to(const Groups& groups) {
  const Option* max_iter = groups.common().find("max_iter");
  if (instance_->gauss_newton() == nullptr || max_iter == nullptr) {
    return std::nullopt;
  }
  StepStart start = {.state = instance_->save(groups.common().optimizer_name(), Extent::Filled),
                     .values = {}};
  for (const Parameter& parameter : instance_->layout().parameters()) {
    start.values.push_back(parameter.tensor.clone());
  }
  return start;
}

void OptimizerState::return_to(const StepStart& start, const Groups& groups) {
  for (size_t i = 0; i < start.values.size(); ++i) {
    instance_->layout().parameters()[i].tensor.detach().copy_(start.values[i]);
  }
  auto instance = std::make_unique<MethodInstance>(groups, slots_.hand_set(), report_);
  instance->load(start.state);
  instance_ = std::move(instance);
}

void OptimizerState::warn_once(const Groups& groups, Outcome outcome) {
  const uint32_t bit = 1U << static_cast<unsigned>(outcome.status);
  if (outcome.needs_warning() &&
      (std::exchange(warned_statuses_, warned_statuses_ | bit) & bit) == 0) {
    TORCH_WARN("torchqn.", groups.common().optimizer_name(), " stopped with status '",
               outcome.status, "'. ", instance_->report().message,
               " For more, see docs/how_to/troubleshooting.md.");
  }
}

TorchState OptimizerState::torch_state() const { return instance_->torch_state(); }

const Report& OptimizerState::report() const {
  const bool is_in_callback =
      user_.load() == std::this_thread::get_id() && instance_->is_in_callback();
  return is_in_callback ? instance_->report() : report_;
}

Snapshot OptimizerState::save(const Groups& groups, Extent extent) {
  const Access access(*this, "saving", groups);
  return instance_->save(groups.common().optimizer_name(), extent);
}

bool OptimizerState::has_gradient_reducer() const {
  return detail::has_gradient_reducer(instance_->layout());
}

Fields OptimizerState::check_origin(const Fields& shared, const OptionTable& options) {
  detail::check_origin(shared, options.optimizer_name());
  return options_since(shared);
}

void OptimizerState::load(const Groups& groups, const Snapshot& snapshot) {
  const Access access(*this, "loading", Access::Kind::Changes);
  // The old method refers to the same set, so the old one is put back if loading fails.
  TensorSet earlier = std::exchange(slots_.hand_set(), hand_set_in(snapshot, groups.listed));
  auto undo = c10::make_scope_exit([&] { slots_.hand_set() = std::move(earlier); });
  auto instance = std::make_unique<MethodInstance>(groups, slots_.hand_set());
  // Each rank checks its own shards, and none may go on with a state that another has refused.
  const VectorSpace& space = instance->layout().space();
  SharedOutcome outcome(space.collectives(), "loading", [&] { instance->load(snapshot); });
  if (space.shape().is_sharded) {
    outcome.share(space.readback(), [](Readback& /*readback*/) {});
  }
  outcome.check();
  undo.release();
  instance_ = std::move(instance);
  report_ = instance_->report();
}

std::vector<Tensor> OptimizerState::like_parameters(const Tensor& vector) const {
  std::vector<Tensor> tensors = instance_->parameters().split(vector);
  for (size_t i = 0; i < tensors.size(); ++i) {
    if (instance_->layout().parameters()[i].tensor.is_complex()) {
      tensors[i] = at::view_as_complex(tensors[i].clone());
    }
  }
  return tensors;
}

std::vector<Tensor> OptimizerState::final_gradients() const {
  return like_parameters(instance_->final_gradient());
}

Tensor OptimizerState::apply_inverse(TensorList tensors) const {
  Tensor vector;
  Tensor product;
  instance_->parameters().join(vector, tensors);
  instance_->model().inverse_product(product, vector);
  return product;
}

std::vector<Tensor> OptimizerState::inverse_hessian_product(const Groups& groups,
                                                            TensorList tensors) {
  const Access access(*this, "inverse_hessian_product()", groups);
  const std::vector<Parameter>& parameters = instance_->layout().parameters();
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

Tensor OptimizerState::inverse_hessian_product(const Groups& groups, const Tensor& vector) {
  const Access access(*this, "inverse_hessian_product()", groups);
  const Layout& layout = instance_->layout();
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
      instance_->parameters().split(apply_inverse(flat.split_with_sizes(sizes)));
  for (Tensor& piece : pieces) {
    piece = piece.reshape({-1});
  }
  const Tensor product = (pieces.empty() ? flat : at::cat(pieces)).view(real_view(vector).sizes());
  return vector.is_complex() ? at::view_as_complex(product) : product;
}

Spectrum OptimizerState::spectrum(const Groups& groups) {
  const Access access(*this, "spectrum()", groups);
  return instance_->model().spectrum();
}

FitErrors OptimizerState::fit_errors(const Groups& groups, const ErrorOptions& options) {
  const Access access(*this, "covariance()", groups);
  return errors_of(*instance_->gauss_newton(), report(), options);
}

Tensor OptimizerState::standard_errors(const Groups& groups, const Tensor& values,
                                       const ErrorOptions& options) {
  const FitErrors errors = fit_errors(groups, options);
  return errors.standard_errors(
      values, instance_->gauss_newton()->last("standard_errors()").squares().leaves(),
      options.noise);
}

std::vector<JacobianMethod> OptimizerState::jacobian_methods(const Groups& groups) {
  const Access access(*this, "jacobian_methods()", groups);
  return instance_->gauss_newton()->last("jacobian_methods()").methods();
}

}  // namespace torchqn::detail
