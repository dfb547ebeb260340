#pragma once

#include <functional>

#include "loop/report.h"
#include "objective/workspace.h"

namespace torchqn::detail {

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

  /// Starts the counts of a new step.
  Reporter(Workspace& workspace, Callback callback);

  /// After the evaluation at the start of the step.
  void started();
  /// After each iteration, with the status that the step would end with. Returns whether to stop.
  bool iterated(Status status);
  void publish(Status status);

  /// What step() returns.
  [[nodiscard]] const Tensor& first_loss() const { return first_loss_; }

 private:
  Workspace& workspace_;
  Callback callback_;
  std::array<int64_t, kCounters.size()> earlier_totals_{};
  bool has_started_ = false;
  Tensor first_loss_;
};

}  // namespace torchqn::detail
