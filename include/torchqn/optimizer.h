#pragma once

#include <torch/optim/optimizer.h>
#include <torchqn/error_bars.h>
#include <torchqn/options.h>
#include <torchqn/report.h>

#include <memory>
#include <utility>
#include <vector>

namespace torchqn {

namespace detail {
class OptimizerState;
}

/// What every torchqn optimizer offers. docs/reference/guarantees.md lists their rules.
class TORCHQN_API Optimizer : public torch::optim::Optimizer {
 public:
  Optimizer(const Optimizer&) = delete;
  Optimizer& operator=(const Optimizer&) = delete;
  /// An optimizer can be moved, and not copied.
  Optimizer(Optimizer&& other) noexcept;
  /// Takes over the groups and the state of `other`.
  Optimizer& operator=(Optimizer&& other) noexcept;
  ~Optimizer() override;

  /// Iterates from the parameters as they are now, and returns the loss there. The closure
  /// computes the loss, and may either call `backward()` or leave that to the optimizer.
  at::Tensor step(LossClosure closure = nullptr) override;

  /// What the last `step()` did, and why it stopped.
  [[nodiscard]] const Report& report() const;

  /// Forgets everything learned and counted, as if newly constructed with the present options.
  void reset();

  /// Adds a group. Options that it does not set are the optimizer's. The base class's function of
  /// this name is not virtual and drops the group's options, so call this one.
  // NOLINTNEXTLINE(bugprone-derived-method-shadowing-base-method)
  void add_param_group(const torch::optim::OptimizerParamGroup& group);

  /// Writes the state and the options, as `torch::save` does.
  void save(torch::serialize::OutputArchive& archive) const override;
  /// Restores the state and the options, or throws and changes nothing.
  void load(torch::serialize::InputArchive& archive) override;

 protected:
  /// The type of `defaults` decides which method it is.
  Optimizer(const std::vector<torch::optim::OptimizerParamGroup>& groups,
            const detail::OptionTable& defaults);

  /// The model's inverse Hessian times a vector: the trainable parameters' values, end to end.
  [[nodiscard]] at::Tensor inverse_hessian_product(const at::Tensor& vector) const;
  /// The same with one tensor for each trainable parameter, in its shape.
  [[nodiscard]] std::vector<at::Tensor> inverse_hessian_product(
      const std::vector<at::Tensor>& tensors) const;
  /// The extreme eigenvalues and the condition number of that inverse Hessian.
  [[nodiscard]] Spectrum spectrum() const;
  /// The gradients at the point that the last `step()` ended on. The parameters' own may be those
  /// of a rejected trial.
  [[nodiscard]] std::vector<at::Tensor> final_gradients() const;
  /// The covariance of a fit's parameters, with their values end to end. It warns unless the run
  /// has reached the minimum, and throws if the residuals do not determine the parameters.
  /// A value on its bound counts as fixed there.
  /// With `absolute_sigma`, the residuals are taken to be divided by their true standard
  /// deviations. `kind` says what the loss is, and is otherwise found from the loss and the data.
  [[nodiscard]] at::Tensor covariance(bool absolute_sigma = false,
                                      std::optional<LossKind> kind = std::nullopt) const;
  /// The roots of its diagonal.
  [[nodiscard]] at::Tensor standard_errors(const ErrorOptions& options = {}) const;
  /// The standard errors of the values that a function computes from the parameters.
  [[nodiscard]] at::Tensor standard_errors(const std::function<at::Tensor()>& function,
                                           const ErrorOptions& options = {}) const;
  /// How the last Jacobian was found, for each trainable parameter.
  [[nodiscard]] std::vector<JacobianMethod> jacobian_methods() const;

 private:
  void append_group(const torch::optim::OptimizerParamGroup& group);

  std::unique_ptr<detail::OptimizerState> own_state_;
};

namespace detail {

/// An optimizer is defined by its options class, which picks its parts.
template <class OptionsType>
class OptimizerWith : public Optimizer {
 public:
  /// The class of its options.
  using Options = OptionsType;

  /// For groups, which take from `defaults` the options that they do not set.
  explicit OptimizerWith(const std::vector<torch::optim::OptimizerParamGroup>& groups,
                         const Options& defaults = {})
      : Optimizer(groups, defaults) {}

  /// For one group of tensors.
  explicit OptimizerWith(std::vector<at::Tensor> params, const Options& defaults = {})
      : Optimizer({torch::optim::OptimizerParamGroup(std::move(params))}, defaults) {}

  /// The options of a group. Changes take effect at the next step.
  Options& options(size_t group = 0) {
    return dynamic_cast<Options&>(param_groups().at(group).options());
  }
};

/// An optimizer that keeps a model of the Hessian.
template <class OptionsType>
class HessianOptimizerWith : public OptimizerWith<OptionsType> {
 public:
  using OptimizerWith<OptionsType>::OptimizerWith;
  using Optimizer::inverse_hessian_product;
  using Optimizer::spectrum;
};

}  // namespace detail
}  // namespace torchqn
