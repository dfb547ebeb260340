#pragma once

#include <functional>

#include "loop/progress_bar.h"
#include "loop/report.h"
#include "objective/workspace.h"

namespace torchqn::detail {

/// What programs written for torch.optim.LBFGS read from its state, even during a step.
struct TorchState {
  /// The iterations that were begun. Unlike the report it counts the one on which a step gives up,
  /// and one for a step that makes none: programs take a rise by 1 for the end of the run.
  int64_t n_iter = 0;
  int64_t func_evals = 0;
  /// The loss before the last iteration.
  double prev_loss = 0;
};

/// Keeps the report up to date during one step(), and calls the user's callback.
class Reporter {
 public:
  struct Callback {
    std::function<bool(const Report&)> function;
    /// If so, all ranks must learn after each iteration whether to stop.
    bool is_on_any_rank;
    /// Set while the function runs.
    bool& is_running;
  };

  /// Starts the counts of a new step, which has already called the closure `evaluations` times.
  Reporter(Workspace& workspace, TorchState& torch_state, Callback callback, ProgressBar bar,
           int64_t evaluations);

  /// After the evaluation at the start of the step.
  void started();
  /// Before each iteration.
  void iterating();
  /// After each iteration, with the status that the step would end with. Returns whether to stop.
  bool iterated(Outcome outcome);
  /// Called at the end of a step. torch counts one iteration for a step that makes none, and so
  /// does this.
  void count_as_torch_does();
  void publish(Outcome outcome);
  /// Ends the bar's line with the published status.
  void end_bar() { draw_bar(/*is_last=*/true); }

  /// What step() returns.
  [[nodiscard]] const Tensor& first_loss() const { return first_loss_; }

 private:
  void draw_bar(bool is_last);

  Workspace& workspace_;
  TorchState& torch_state_;
  bool has_iterated_ = false;
  Callback callback_;
  ProgressBar bar_;
  std::array<int64_t, kCounters.size()> earlier_totals_{};
  bool has_started_ = false;
  Tensor first_loss_;
};

}  // namespace torchqn::detail
