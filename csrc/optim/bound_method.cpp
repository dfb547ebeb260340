#include "optim/bound_method.h"

#include <c10/util/ScopeExit.h>

#include "distributed/shared_outcome.h"
#include "loop/report.h"

namespace torchqn::detail {
namespace {

struct Counter {
  int64_t Report::* of_step;
  int64_t Report::* total;
  const char* saved_as;
};

// The first two have the names that programs written for torch.optim.LBFGS look for.
constexpr auto kCounters = std::to_array<Counter>({
    {.of_step = &Report::iterations, .total = &Report::total_iterations, .saved_as = "n_iter"},
    {.of_step = &Report::evaluations,
     .total = &Report::total_evaluations,
     .saved_as = "func_evals"},
    {.of_step = &Report::hvps, .total = &Report::total_hvps, .saved_as = "hvps"},
    {.of_step = &Report::skipped_pairs,
     .total = &Report::total_skipped_pairs,
     .saved_as = "skipped_pairs"},
    {.of_step = &Report::restarts, .total = &Report::total_restarts, .saved_as = "restarts"},
});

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

}  // namespace

/// Keeps the report up to date during a step, and calls the user's callback.
class BoundMethod::StepObserver final : public Observer {
 public:
  StepObserver(BoundMethod& bound, const Groups& groups)
      : bound_(bound),
        callback_(groups.common().attachments().callback),
        any_rank_has_callback_(check_ranks(groups, bound.layout_)) {
    Report& report = bound_.report_;
    for (size_t i = 0; i < kCounters.size(); ++i) {
      report.*kCounters[i].of_step = 0;
      earlier_totals_[i] = report.*kCounters[i].total;
    }
    report.loss = report.grad_norm = std::nan("");
  }

  void started() override {
    const Workspace& workspace = bound_.workspace_;
    has_started_ = true;
    if (const auto& call = workspace.objective.last_call(); call.returned_loss) {
      first_loss_ = workspace.space.collectives().is_distributed()
                        ? call.loss.new_full(call.loss.sizes(), workspace.current.loss)
                        : call.loss.detach();
    }
  }

  bool iterated(Status status) override {
    if (!any_rank_has_callback_) {
      return false;
    }
    publish(status);
    const VectorSpace& space = bound_.workspace_.space;
    std::array<double, 1> stop = {0};
    SharedOutcome outcome(space.collectives(), "the callback", [&] {
      bound_.is_in_callback_ = true;
      const auto leave = c10::make_scope_exit([&] { bound_.is_in_callback_ = false; });
      bound_.workspace_.objective.closure().as_caller(
          [&] { stop[0] = callback_ && callback_(bound_.report_) ? 1 : 0; });
    });
    Readback readback = space.readback();
    outcome.request(readback.add_flags(stop));
    readback.fetch();
    outcome.check();
    return stop[0] != 0;
  }

  void publish(Status status) {
    Report& report = bound_.report_;
    set_status(report, status);
    for (size_t i = 0; i < kCounters.size(); ++i) {
      report.*kCounters[i].total = earlier_totals_[i] + report.*kCounters[i].of_step;
    }
    if (has_started_) {
      report.loss = bound_.workspace_.current.loss;
      report.grad_norm = bound_.workspace_.current.optimality;
    }
  }

  [[nodiscard]] const Tensor& first_loss() const { return first_loss_; }

 private:
  BoundMethod& bound_;
  std::function<bool(const Report&)> callback_;
  bool any_rank_has_callback_;
  std::array<int64_t, kCounters.size()> earlier_totals_{};
  bool has_started_ = false;
  Tensor first_loss_;
};

BoundMethod::BoundMethod(const Groups& groups, Report report)
    : collectives_(collectives_for(groups)),
      report_(std::move(report)),
      layout_(groups.listed, *collectives_, groups.counts),
      workspace_(layout_, report_),
      method_(layout_.space()) {
  configure(groups);
}

Layout::Change BoundMethod::compare(const Groups& groups) const {
  const bool same_ranks = collectives_for(groups)->identity() == collectives_->identity();
  return same_ranks ? layout_.compare(groups.listed) : Layout::Change::Other;
}

void BoundMethod::configure(const Groups& groups) {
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

Tensor BoundMethod::step(const Groups& groups, const Closure& closure) {
  StepObserver observer(*this, groups);
  Objective& objective = workspace_.objective;
  const Hessian::BackendGuard backends(workspace_.hessian);
  const auto finish = [&](Status status) {
    observer.publish(status);
    objective.restore(workspace_.current);
    objective.end();
  };
  objective.begin(closure);
  try {
    finish(method_.loop->run(workspace_, method_, observer));
  } catch (const BudgetSpent&) {
    finish(Status::MaxEval);
  } catch (...) {
    finish(Status::Stopped);
    throw;
  }
  return observer.first_loss();
}

void BoundMethod::transfer(StateArchive& archive) {
  for (const Counter& counter : kCounters) {
    archive.count(counter.saved_as, report_.*counter.total);
  }
  if (layout_.has_master_copy()) {
    archive.vector("master", workspace_.current.x);
  }
  workspace_.objective.loss_scale().transfer(archive);
  workspace_.hessian.transfer(archive);
  method_.transfer(archive);
}

Snapshot BoundMethod::save(const char* optimizer, bool is_padded) {
  return write_snapshot(
      optimizer, layout_, parameters(), [&](StateArchive& archive) { transfer(archive); },
      is_padded);
}

void BoundMethod::load(const Snapshot& snapshot) {
  read_snapshot(snapshot, layout_, parameters(), [&](StateArchive& archive) { transfer(archive); });
}

}  // namespace torchqn::detail
