#pragma once

#include "model/gauss_newton/linearized_loss.h"
#include "step/step_rule.h"

namespace torchqn::detail {

/// Sets the weight decay from the evidence for it in the data (MacKay 1992; Foresee and Hagan
/// 1997), and finds when further steps would only fit the noise.
class DecayTuner {
 public:
  /// As the option of that name means it. It is 0 before the first iteration.
  [[nodiscard]] double weight_decay() const { return 2 * state_.decay; }
  /// On the decay and the damping of each value, as a vector of this rank. It may be undefined.
  [[nodiscard]] const Tensor& factors() const { return factors_; }
  void add_to(Report& report) const;

  /// Before the first step. `with_graph` is the loss at the model's point.
  void find_units(const LinearizedLoss& loss, const Tensor& with_graph);

  /// Takes in the model at the start of an iteration, whose steps have at least this damping.
  void look_at(const LinearizedLoss& loss, const SolverTable& solvers, double damping,
               const std::function<void()>& poll);
  /// At the end of that iteration, it acts on what it has seen.
  Retuning retune(Workspace& workspace);

  void transfer(StateArchive& archive);

 private:
  struct State {
    /// Of so many observations, the share that the parameters have not used up.
    [[nodiscard]] double share_left(double count) const;

    /// The objective is r'r + decay x'x.
    double decay = 0;
    /// The lowest estimate of the error on new points, or 0, and the iterations since that last
    /// fell visibly.
    double lowest_error = 0;
    int64_t idle_iterations = 0;
    int64_t iterations_to_wait = 0;
    double effective_parameters = 0;
    double distinct_share = 1;
    double noise = 0;
  };

  Tensor factors_;
  State state_;
  std::optional<State> next_;
};

}  // namespace torchqn::detail
