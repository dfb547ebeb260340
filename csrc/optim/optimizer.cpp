#include <torchqn/optimizer.h>

#include "checkpoint/archive.h"
#include "optim/optimizer_state.h"

namespace torchqn {
namespace {

using detail::OptionTable;
using torch::optim::OptimizerParamGroup;

const OptionTable& as_table(const torch::optim::OptimizerOptions& options,
                            const torch::optim::OptimizerOptions& defaults) {
  const auto& expected = dynamic_cast<const OptionTable&>(defaults);
  TORCH_CHECK_TYPE(typeid(options) == typeid(expected),
                   "the options of each group must be torchqn::", expected.optimizer_name(),
                   "Options, got ", c10::demangle(typeid(options).name()));
  return dynamic_cast<const OptionTable&>(options);
}

detail::Groups groups_of(const torch::optim::Optimizer& optimizer) {
  detail::Groups groups;
  for (const OptimizerParamGroup& group : optimizer.param_groups()) {
    groups.add(group.params(),
               as_table(group.has_options() ? group.options() : optimizer.defaults(),
                        optimizer.defaults()));
  }
  if (groups.options.empty()) {
    groups.add({}, as_table(optimizer.defaults(), optimizer.defaults()));
  }
  return groups;
}

}  // namespace

Optimizer::Optimizer(const std::vector<OptimizerParamGroup>& groups, const OptionTable& defaults)
    : torch::optim::Optimizer(std::vector<OptimizerParamGroup>(), defaults.clone()) {
  for (const OptimizerParamGroup& group : groups) {
    append_group(group);
  }
  own_state_ = std::make_unique<detail::OptimizerState>(groups_of(*this));
}

Optimizer::Optimizer(Optimizer&& other) noexcept = default;
Optimizer& Optimizer::operator=(Optimizer&& other) noexcept = default;
Optimizer::~Optimizer() = default;

// The base class keeps a group's own options only if they are of one of torch's types.
void Optimizer::append_group(const OptimizerParamGroup& group) {
  auto options = as_table(group.has_options() ? group.options() : defaults(), defaults()).copy();
  options->inherit(as_table(defaults(), defaults()));
  torch::optim::Optimizer::add_param_group(OptimizerParamGroup(group.params()));
  param_groups().back().set_options(std::move(options));
}

void Optimizer::add_param_group(const OptimizerParamGroup& group) {
  append_group(group);
  try {
    detail::OptimizerState::check(groups_of(*this));
  } catch (...) {
    param_groups().pop_back();
    throw;
  }
}

at::Tensor Optimizer::step(LossClosure closure) {
  return own_state_->step(groups_of(*this), std::move(closure));
}

const Report& Optimizer::report() const { return own_state_->report(); }

void Optimizer::reset() { own_state_->reset(groups_of(*this)); }

void Optimizer::save(torch::serialize::OutputArchive& archive) const {
  const detail::Groups groups = groups_of(*this);
  detail::SavedOptimizer saved = {.state = own_state_->save(groups), .groups = {}};
  for (size_t group = 0; group < param_groups().size(); ++group) {
    saved.groups.push_back(detail::fields_of(*groups.options[group]));
    saved.groups.back()["params"] = std::ssize(param_groups()[group].params());
  }
  detail::write_archive(archive, saved);
}

void Optimizer::load(torch::serialize::InputArchive& archive) {
  detail::Groups groups = groups_of(*this);
  const detail::SavedOptimizer saved =
      detail::read_archive(archive, groups.listed.size(), param_groups().size());
  const detail::Fields newer =
      detail::OptimizerState::check_origin(saved.state.shared, groups.common());
  std::vector<std::unique_ptr<OptionTable>> options;
  for (size_t group = 0; group < param_groups().size(); ++group) {
    detail::Fields fields = saved.groups[group];
    fields.insert(newer.begin(), newer.end());
    const int64_t count = std::ssize(param_groups()[group].params());
    TORCHQN_CHECK_STATE(fields.contains("params") && fields.at("params").isInt() &&
                            fields.at("params").toInt() == count,
                        "it has no group ", group, " of ", count, " parameters");
    OptionTable& table = *options.emplace_back(groups.options[group]->copy());
    for (size_t i = 0; i < table.table().size(); ++i) {
      const char* name = table.table()[i].name;
      TORCHQN_CHECK_STATE(fields.contains(name), "the option '", name, "' of group ", group,
                          " is missing");
      table.assign(i, fields.at(name));
    }
    groups.options[group] = &table;
  }
  own_state_->load(groups, saved.state);
  // In place, so that references to the options stay valid.
  for (size_t group = 0; group < options.size(); ++group) {
    dynamic_cast<OptionTable&>(param_groups()[group].options()) = *options[group];
  }
}

at::Tensor Optimizer::inverse_hessian_product(const at::Tensor& vector) const {
  return own_state_->inverse_hessian_product(groups_of(*this), vector);
}

std::vector<at::Tensor> Optimizer::inverse_hessian_product(
    const std::vector<at::Tensor>& tensors) const {
  return own_state_->inverse_hessian_product(groups_of(*this), tensors);
}

std::vector<at::Tensor> Optimizer::final_gradients() const { return own_state_->final_gradients(); }

at::Tensor Optimizer::covariance(bool absolute_sigma, std::optional<LossKind> kind) const {
  return own_state_->fit_errors(groups_of(*this), {.absolute_sigma = absolute_sigma, .kind = kind})
      .matrices()[0];
}

at::Tensor Optimizer::standard_errors(const ErrorOptions& options) const {
  return own_state_->standard_errors(groups_of(*this), {}, options);
}

at::Tensor Optimizer::standard_errors(const std::function<at::Tensor()>& function,
                                      const ErrorOptions& options) const {
  const at::AutoGradMode enable_grad(true);
  return own_state_->standard_errors(groups_of(*this), function(), options);
}

std::vector<JacobianMethod> Optimizer::jacobian_methods() const {
  return own_state_->jacobian_methods(groups_of(*this));
}

Spectrum Optimizer::spectrum() const { return own_state_->spectrum(groups_of(*this)); }

}  // namespace torchqn
