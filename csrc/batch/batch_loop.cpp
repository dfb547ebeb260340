#include "batch/batch_loop.h"

#include <ATen/ops/empty.h>
#include <ATen/record_function.h>
#include <c10/core/GradMode.h>
#include <c10/core/InferenceMode.h>

#include <algorithm>
#include <iostream>
#include <numeric>

#include "batch/batch_state.h"
#include "ops/ops.h"

namespace torchqn {
namespace detail::batch {
namespace {

void check_start(const Tensor& x0) {
  TORCH_CHECK_VALUE(x0.defined() && x0.dim() > 0,
                    "x0 must have a row for each problem, with shape [B, ...], got shape []");
  TORCH_CHECK_TYPE(x0.scalar_type() == at::kFloat || x0.scalar_type() == at::kDouble,
                   "x0 must be float32 or float64, got ", x0.scalar_type(),
                   ". Convert it, and let fun cast x or view it as complex");
  TORCH_CHECK_TYPE(
      x0.layout() == at::kStrided && !x0.is_meta() && !x0.key_set().has(c10::DispatchKey::Python),
      "x0 must be a plain dense tensor with data. Of a DTensor, pass the local rows");
}

/// Which problems are still running, and how the others have ended.
class RunningProblems {
 public:
  explicit RunningProblems(int64_t count) : running_(count), statuses_(count, Status::MaxIter) {
    std::iota(running_.begin(), running_.end(), 0);
  }

  [[nodiscard]] int64_t count() const { return std::ssize(running_); }
  [[nodiscard]] const std::vector<Status>& statuses() const { return statuses_; }

  [[nodiscard]] Tensor running() const {
    Tensor problems = at::empty({count()}, at::kLong);
    std::ranges::copy(running_, problems.mutable_data_ptr<int64_t>());
    return problems;
  }

  /// Takes in the codes of a round, which was for the running problems or for all.
  void record(const Tensor& codes) {
    const bool is_for_all = codes.numel() == std::ssize(statuses_);
    const auto* of_slots = codes.const_data_ptr<uint8_t>();
    size_t kept = 0;
    for (size_t i = 0; i < running_.size(); ++i) {
      const int64_t problem = running_[i];
      if (const uint8_t code = of_slots[is_for_all ? problem : i]; code == kStillRunning) {
        running_[kept++] = problem;
      } else {
        statuses_[problem] = static_cast<Status>(code);
      }
    }
    running_.resize(kept);
  }

  void stop() {
    for (const int64_t problem : std::exchange(running_, {})) {
      statuses_[problem] = Status::Stopped;
    }
  }

 private:
  std::vector<int64_t> running_;
  std::vector<Status> statuses_;
};

}  // namespace

BatchResult solve(const BatchFunction& fun, const Tensor& x0, at::TensorList batch_args,
                  const BatchOptions& options, const ProgressBar::Write& write,
                  std::optional<Engine> engine) {
  RECORD_USER_SCOPE("torchqn::minimize_batch");
  check_start(x0);
  const c10::InferenceMode with_autograd(false);
  const c10::NoGradGuard no_graph;
  Evaluator evaluator(fun, x0, batch_args);
  BatchState state(x0, options, engine ? std::move(*engine) : engine_for(x0.device()));
  RunningProblems problems_left(x0.size(0));
  ProgressBar bar(write, x0.size(0));
  Tensor problems = problems_left.running().to(state.device());
  for (int64_t rounds = 1; problems_left.count() > 0; ++rounds) {
    if (problems_left.count() < problems.numel() && !options.fixed_shapes()) {
      const Tensor running = problems_left.running();
      evaluator.select(running);
      problems = ops::to_device(running, state.device());
    }
    problems_left.record(state.advance(problems, evaluator.evaluate(state.trials(problems))));
    const int64_t finished = x0.size(0) - problems_left.count();
    if (options.callback() && options.callback()(state.result(problems_left.statuses()))) {
      problems_left.stop();
    }
    if (options.progress()) {
      bar.show(finished, rounds, /*is_last=*/problems_left.count() == 0);
    }
  }
  if (std::ranges::any_of(problems_left.statuses(),
                          [](Outcome own) { return own.needs_warning(); })) {
    TORCH_WARN("torchqn.minimize_batch: ", summary(problems_left.statuses()));
  }
  return state.result(problems_left.statuses());
}

}  // namespace detail::batch

BatchResult minimize_batch(const BatchFunction& fun, const at::Tensor& x0,
                           at::TensorList batch_args, const BatchOptions& options) {
  return detail::batch::solve(fun, x0, batch_args, options,
                              [](const std::string& text) { std::cerr << text << std::flush; });
}

std::ostream& operator<<(std::ostream& stream, const BatchResult& result) {
  return stream << detail::batch::summary(result.status);
}

}  // namespace torchqn
