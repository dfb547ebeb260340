#pragma once

#include <torchqn/api.h>

#include <atomic>
#include <memory>
#include <thread>

#include "checkpoint/snapshot.h"
#include "inference/covariance.h"
#include "loop/reporter.h"
#include "optim/groups.h"

namespace torchqn::detail {

class MethodInstance;

/// What one optimizer keeps between calls, in C++ and in Python: a MethodInstance, which it
/// replaces when the parameters change, and the last report. The classes own the groups and pass
/// them in at each call, so options and parameters are always read afresh.
class TORCHQN_API OptimizerState {
 public:
  explicit OptimizerState(const Groups& groups);
  OptimizerState(const OptimizerState&) = delete;
  OptimizerState& operator=(const OptimizerState&) = delete;
  ~OptimizerState();

  /// Throws if `groups` would be refused, and changes nothing.
  static void check(const Groups& groups);

  Tensor step(const Groups& groups, std::function<Tensor()> closure);
  [[nodiscard]] const Report& report() const;
  /// For the thread that is in step(), or between calls.
  [[nodiscard]] TorchState torch_state() const;
  [[nodiscard]] std::vector<Tensor> final_gradients() const;
  void reset(const Groups& groups);

  [[nodiscard]] Snapshot save(const Groups& groups, Extent extent = Extent::Padded);
  /// Whether DDP, or the like, averages the gradients.
  [[nodiscard]] bool has_gradient_reducer() const;
  /// Throws if the state was saved by another class, or in a format that cannot be read. Returns
  /// the options that its groups lack, because they are newer than its format.
  static Fields check_origin(const Fields& shared, const OptionTable& options);
  /// `groups` has the saved options.
  void load(const Groups& groups, const Snapshot& snapshot);

  [[nodiscard]] Tensor inverse_hessian_product(const Groups& groups, const Tensor& vector);
  [[nodiscard]] std::vector<Tensor> inverse_hessian_product(const Groups& groups,
                                                            TensorList tensors);
  [[nodiscard]] Spectrum spectrum(const Groups& groups);
  [[nodiscard]] FitErrors fit_errors(const Groups& groups, const ErrorOptions& options);
  /// Those of some values that have a graph from the parameters.
  [[nodiscard]] Tensor standard_errors(const Groups& groups, const Tensor& values,
                                       const ErrorOptions& options);
  [[nodiscard]] std::vector<JacobianMethod> jacobian_methods(const Groups& groups);

  /// For a caller that tells the user of the status in its own way.
  void silence_status_warnings() { warned_statuses_ = ~0U; }

 private:
  class Access;

  /// All that a step() changes. A loss can prove to be no sum of squares only after some
  /// iterations.
  struct StepStart {
    Snapshot state;
    std::vector<Tensor> values;
  };
  [[nodiscard]] std::optional<StepStart> start_to_return_to(const Groups& groups);
  void return_to(const StepStart& start, const Groups& groups);

  /// Brings the method in line with the groups.
  void synchronize(const Groups& groups);
  void warn_once(const Groups& groups, Outcome outcome);
  [[nodiscard]] Tensor apply_inverse(TensorList tensors) const;
  /// A flat vector as one tensor like each parameter.
  [[nodiscard]] std::vector<Tensor> like_parameters(const Tensor& vector) const;

  GradientSlots slots_;
  std::unique_ptr<MethodInstance> instance_;
  /// A copy of the method's, at an address that outlasts it.
  Report report_;
  /// The thread that is inside one of the calls above.
  std::atomic<std::thread::id> user_;
  uint32_t warned_statuses_ = 0;
};

}  // namespace torchqn::detail
