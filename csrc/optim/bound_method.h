#pragma once

#include <memory>

#include "loop/method.h"
#include "optim/groups.h"
#include "checkpoint/snapshot.h"

namespace torchqn::detail {

/// Everything that depends on one layout of the parameters. When that changes, or state is loaded,
/// a new solver is built beside the old one, which is let go only once nothing more can fail.
class Solver {
 public:
  Solver(const Setup& setup, Report report);

  [[nodiscard]] Layout::Change compare(const Setup& setup) const;
  /// Takes the present options.
  void configure(const Setup& setup);

  /// Runs the method's loop, and returns the loss at its start.
  Tensor step(const Setup& setup, const Closure& closure);

  [[nodiscard]] Snapshot save(const char* optimizer, bool is_padded = true);
  void load(const Snapshot& snapshot);

  [[nodiscard]] const Layout& layout() const { return layout_; }
  [[nodiscard]] Report& report() { return report_; }
  [[nodiscard]] Model& model() const { return *method_.model; }
  [[nodiscard]] FlatParameters& parameters() { return workspace_.objective.parameters(); }
  /// Of the loss as the user signs it, after a step.
  [[nodiscard]] Tensor final_gradient() const {
    return workspace_.current.gradient.mul(workspace_.objective.sign());
  }
  /// Whether the user's callback is running, in which case the state is that of an accepted point.
  [[nodiscard]] bool is_in_callback() const { return is_in_callback_; }

 private:
  class StepObserver;

  void transfer(StateArchive& archive);

  std::shared_ptr<const Collectives> collectives_;
  Report report_;
  Layout layout_;
  Workspace workspace_;
  Method method_;
  bool is_in_callback_ = false;
};

}  // namespace torchqn::detail
