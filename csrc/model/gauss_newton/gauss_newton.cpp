#include "model/gauss_newton/gauss_newton.h"

namespace torchqn::detail {

void GaussNewton::configure(Config config) {
  TORCH_CHECK_VALUE(!space_.shape().is_sharded,
                    "a Gauss-Newton method does not support sharded parameters, such as those of "
                    "FSDP2. Use DDP, or SSBroyden with a history_size");
  config_ = config;
}

const Linearization& GaussNewton::linearize(Workspace& workspace, const Point& point) {
  Objective& objective = workspace.objective;
  linearization_.reset();
  if (!objective.has_loss_graph_at(point)) {
    objective.evaluate_again(workspace.trial, point);
  }
  return linearization_.emplace(objective, point, config_.max_bytes);
}

const Linearization& GaussNewton::last(const char* function) const {
  TORCH_CHECK(
      linearization_, function,
      " needs the Jacobian of a step(), which is not saved with the state. Call step() first");
  return *linearization_;
}

void GaussNewton::end_run(Workspace& workspace) {
  if (workspace.objective.has_loss_graph_at(workspace.current)) {
    linearize(workspace, workspace.current);
  }
}

}  // namespace torchqn::detail
