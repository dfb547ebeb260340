#include "batch/batch_loop.h"

#include <ATen/record_function.h>
#include <c10/core/GradMode.h>
#include <c10/core/InferenceMode.h>

#include <algorithm>
#include <ostream>

#include "batch/differentiable.h"
#include "batch/problem_queue.h"
#include "batch/review.h"
#include "loop/progress_bar.h"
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

void warn_of_failures(const ProblemQueue& queue, const Review& review) {
  if (std::ranges::any_of(queue.statuses(), [](Outcome own) { return own.needs_warning(); })) {
    TORCH_WARN("torchqn.minimize_batch: ", summary(queue.statuses()));
  }
  if (!review.on_plateaus.empty()) {
    TORCH_WARN("torchqn.minimize_batch: ", plateau_warning(review.on_plateaus));
  }
  if (!review.partly_flat.empty()) {
    TORCH_WARN("torchqn.minimize_batch: ", partly_flat_warning(review.partly_flat));
  }
}

BatchResult run(const BatchFunction& fun, const Tensor& x0, at::TensorList batch_args,
                const BatchOptions& options, const Host& host) {
  RECORD_USER_SCOPE("torchqn::minimize_batch");
  check_start(x0);
  const c10::InferenceMode with_autograd(false);
  const c10::NoGradGuard no_graph;
  const int64_t count = x0.size(0);
  const bool is_fit = options.method() == BatchMethod::LevenbergMarquardt;
  Evaluator evaluator(fun, x0, batch_args, is_fit);
  const auto most_running = [&] {
    return is_fit && !options.fixed_shapes() ? std::min(count, evaluator.chunk_size()) : count;
  };
  BatchState state(x0, options, most_running(),
                   host.engine ? *host.engine : engine_for(x0.device()));
  ProblemQueue queue(count, most_running());
  ProgressBar bar(options.progress() ? host.write : Write(), count);
  Tensor items;
  // A callback costs as much as a copy of all results, so it waits for a chunk of every problem.
  int64_t evaluations_until_callback = count;
  for (int64_t rounds = 1; queue.unfinished() > 0; ++rounds) {
    if (rounds == 1 || (!options.fixed_shapes() && queue.replace_finished(most_running()))) {
      items = queue.next_round();
      evaluator.select(items[0]);
      items = ops::to_device(items, state.device());
    }
    queue.record(state.advance(items, evaluator.evaluate(state.trials(items[0]))));
    const int64_t finished = count - queue.unfinished();
    evaluations_until_callback -= items.size(1);
    if (options.callback() && (evaluations_until_callback <= 0 || finished == count)) {
      evaluations_until_callback = queue.unfinished();
      if (options.callback()(state.result(queue.statuses()))) {
        queue.stop();
      }
    }
    if (const bool is_last = queue.unfinished() == 0; is_last || bar.is_due()) {
      bar.draw(finished, c10::str("finished in ", rounds, " rounds"), is_last);
    }
  }
  const Review review =
      is_fit ? review_fits(state, evaluator, queue, options, most_running()) : Review();
  warn_of_failures(queue, review);
  BatchResult result = state.result(queue.statuses());
  result.source = std::make_shared<BatchSource>(BatchSource{
      .fun = fun, .batch_args = batch_args.vec(), .options = options, .squares = review.squares});
  return result;
}

}  // namespace

BatchResult solve(const BatchFunction& fun, const Tensor& x0, at::TensorList batch_args,
                  const BatchOptions& options, const Host& host) {
  BatchResult result = run(fun, x0, batch_args, options, host);
  if (options.differentiable()) {
    make_differentiable(result, fun, batch_args, options);
  }
  return result;
}

}  // namespace detail::batch

BatchResult minimize_batch(const BatchFunction& fun, const at::Tensor& x0,
                           at::TensorList batch_args, const BatchOptions& options) {
  return detail::batch::solve(fun, x0, batch_args, options, {});
}

std::ostream& operator<<(std::ostream& stream, const BatchResult& result) {
  return stream << detail::batch::summary(result.status);
}

}  // namespace torchqn
