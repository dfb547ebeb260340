#pragma once

#include <memory>

#include "checkpoint/snapshot.h"
#include "loop/method.h"
#include "optim/groups.h"

namespace torchqn::detail {

/// A method's parts with the vectors of one layout of the parameters. When that changes, or state
/// is loaded, a new one is built beside the old, which is let go only once nothing more can fail.
class MethodInstance {
 public:
  MethodInstance(const Groups& groups, const TensorSet& hand_set, Report report = {},
                 TorchState torch_state = {});

  [[nodiscard]] Layout::Change compare(const Groups& groups) const;
  /// Takes the present options.
  void configure(const Groups& groups);

  struct Result {
    /// The loss at the start.
    Tensor loss;
    Outcome outcome;
  };
  /// Runs the method's loop. The step has already called the closure `evaluations` times.
  Result step(const Groups& groups, const Closure& closure, int64_t evaluations);

  [[nodiscard]] Snapshot save(const char* optimizer, Extent extent);
  void load(const Snapshot& snapshot);

  [[nodiscard]] const Layout& layout() const { return layout_; }
  [[nodiscard]] Report& report() { return report_; }
  [[nodiscard]] const TorchState& torch_state() const { return torch_state_; }
  /// Null unless the method reads the loss as a sum of squares.
  [[nodiscard]] const GaussNewton* gauss_newton() const { return method_.gauss_newton; }
  [[nodiscard]] Model& model() const { return *method_.model; }
  [[nodiscard]] FlatParameters& parameters() { return workspace_.objective.parameters(); }
  /// The gradient of the closure's own loss after a step, without the sign of `maximize`.
  [[nodiscard]] Tensor final_gradient() const {
    return workspace_.current.gradient.mul(workspace_.objective.sign());
  }
  /// Whether the user's callback is running, in which case the state is that of an accepted point.
  [[nodiscard]] bool is_in_callback() const { return is_in_callback_; }

 private:
  void transfer(StateArchive& archive);

  std::shared_ptr<const Collectives> collectives_;
  Report report_;
  TorchState torch_state_;
  Layout layout_;
  Workspace workspace_;
  Method method_;
  bool is_in_callback_ = false;
};

}  // namespace torchqn::detail
