#pragma once

#include "model/gauss_newton/solvers/bounded_system.h"
#include "step/damped/trust_radius.h"

namespace torchqn::detail {

/// Chooses the damping of each trial of one attempt, and the diagonal that it multiplies. A small
/// fit keeps a trust radius. Anything else changes the damping by factors, since each damping costs
/// it a large factorisation, and a sparse fit has factors of its own.
class Damping {
 public:
  struct Options {
    /// As a share of the trace of the scaled matrix.
    std::optional<double> initial_damping;
    std::optional<bool> scaling;
    /// In the place of the identity, as a vector of this rank. It may be undefined.
    Tensor fixed_scales = {};
  };

  /// What one accepted step hands to the next.
  struct State {
    void transfer(StateArchive& archive);

    /// Both are 0 before the first step.
    double damping = 0;
    double radius = 0;
    /// The greatest length that each column of J has had (Moré 1978), as a vector of this rank. A
    /// value that loses its effect is so kept from running away.
    Tensor column_lengths = {};
  };

  /// This is the one place that decides between them.
  static std::unique_ptr<Damping> begin(const LinearizedLoss& loss, const Options& options,
                                        State state, SolverTable& solvers);

  Damping(const Damping&) = delete;
  Damping& operator=(const Damping&) = delete;
  virtual ~Damping() = default;

  /// Undefined for the identity.
  [[nodiscard]] const Tensor& scales() const { return scales_; }
  /// Until the first trial, its damping is the least that will be tried.
  [[nodiscard]] const State& state() const { return state_; }

  virtual double next(BoundedSystem& system) = 0;
  /// For a TrialOutcome. It is 0 where there is no radius to compare it with.
  virtual double length_of(const Tensor& /*step*/, const BoundedSystem& /*system*/) { return 0; }
  /// Whether to try a longer step in the place of this one.
  virtual bool widens_after(const TrialOutcome& /*trial*/) { return false; }
  virtual void reject(const TrialOutcome& /*trial*/) {}
  virtual void accept(const TrialOutcome& trial, const Prediction& prediction,
                      const BoundedSystem& system) = 0;

  /// Beyond this share of the prediction, corrections have little to gain.
  [[nodiscard]] virtual double share_worth_correcting() const = 0;
  /// For a step that has been accepted: the state from which to try a shorter one, should it
  /// have saturated the model. Empty if that is not worth a look.
  [[nodiscard]] virtual std::optional<State> retreat() const { return std::nullopt; }

 protected:
  explicit Damping(State state) : state_(std::move(state)) {}
  /// Takes in the squared lengths of the columns at a new point.
  void update_scales(const VectorSpace& space, const Tensor& squares);

  State state_;
  Tensor scales_;
};

}  // namespace torchqn::detail
