#include "optim/method_instance.h"

#include "loop/reporter.h"

namespace torchqn::detail {
namespace {

std::shared_ptr<const Collectives> collectives_for(const Groups& groups) {
  static const auto alone = std::make_shared<const Collectives>();
  const auto& attached = groups.common().attachments().collectives;
  return attached ? attached : alone;
}

std::vector<double> numbers_by_group(const Groups& groups, std::string_view name) {
  std::vector<double> numbers;
  for (const c10::IValue& value : values_by_group(groups, name)) {
    numbers.push_back(value.toDouble());
  }
  return numbers;
}

/// Only the first rank draws one.
ProgressBar bar_for(const OptionTable& options, const Collectives& collectives) {
  const Write& write = options.attachments().progress;
  return write && collectives.rank() == 0
             ? ProgressBar(write, options.find("max_iter")->value.toInt())
             : ProgressBar({}, 1);
}

}  // namespace

MethodInstance::MethodInstance(const Groups& groups, const TensorSet& hand_set, Report report,
                               TorchState torch_state)
    : collectives_(collectives_for(groups)),
      report_(std::move(report)),
      torch_state_(torch_state),
      layout_(groups.listed, hand_set, *collectives_, groups.counts),
      workspace_(layout_, report_),
      method_(layout_.space()) {
  configure(groups);
}

Layout::Change MethodInstance::compare(const Groups& groups) const {
  const bool same_ranks = collectives_for(groups)->identity() == collectives_->identity();
  return same_ranks ? layout_.compare(groups.listed) : Layout::Change::Other;
}

void MethodInstance::configure(const Groups& groups) {
  check_groups(groups);
  const OptionTable& options = groups.common();
  ObjectiveConfig& config = method_.objective;
  config = {.maximize = options.find("maximize")->value.toBool(),
            .reduce_gradients = options.attachments().reduce_gradients.value_or(true),
            .scaler = options.attachments().grad_scaler,
            .weight_decays = numbers_by_group(groups, "weight_decay")};
  std::optional<Box> box = workspace_.objective.make_box(values_by_group(groups, "bounds"));
  method_.inputs = {.rates = Rates(numbers_by_group(groups, "lr")),
                    .has_bounds = box.has_value(),
                    .digest = options_digest(groups)};
  options.assemble(method_);
  const bool needs_products =
      config.keep_graphs || (method_.pairs && method_.pairs->needs_products());
  config.keep_graphs = needs_products && method_.hvp != Hvp::FiniteDifference;
  workspace_.objective.configure(config, std::move(box));
  workspace_.hessian.configure(method_.hvp);
}

MethodInstance::Result MethodInstance::step(const Groups& groups, const Closure& closure,
                                            int64_t evaluations) {
  Reporter reporter(workspace_, torch_state_,
                    {.function = groups.common().attachments().callback,
                     .is_on_any_rank = check_ranks(groups, layout_),
                     .is_running = is_in_callback_},
                    bar_for(groups.common(), *collectives_), evaluations);
  Objective& objective = workspace_.objective;
  const Hessian::BackendGuard backends(workspace_.hessian);
  const auto finish = [&](Outcome outcome) {
    reporter.publish(outcome);
    objective.restore(workspace_.current);
    objective.end();
    reporter.end_bar();
    return Result{.loss = reporter.first_loss(), .outcome = outcome};
  };
  objective.begin(closure);
  try {
    return finish(method_.loop->run(workspace_, method_, reporter));
  } catch (const LayoutOutdated&) {
    objective.end();
    throw;
  } catch (...) {
    finish(Status::Stopped);
    throw;
  }
}

void MethodInstance::transfer(StateArchive& archive) {
  archive.count("n_iter", torch_state_.n_iter);
  archive.real("prev_loss", torch_state_.prev_loss, -StateArchive::kLargest);
  for (const Counter& counter : kCounters) {
    archive.count(counter.saved_as, report_.*counter.total);
  }
  torch_state_.func_evals = report_.total_evaluations;
  if (layout_.has_master_copy()) {
    archive.vector("master", workspace_.current.x);
  }
  workspace_.objective.loss_scale().transfer(archive);
  workspace_.hessian.transfer(archive);
  method_.transfer(archive);
}

Snapshot MethodInstance::save(const char* optimizer, Extent extent) {
  return write_snapshot(
      optimizer, layout_, parameters(), [&](StateArchive& archive) { transfer(archive); }, extent);
}

void MethodInstance::load(const Snapshot& snapshot) {
  read_snapshot(snapshot, layout_, parameters(), [&](StateArchive& archive) { transfer(archive); });
}

}  // namespace torchqn::detail
