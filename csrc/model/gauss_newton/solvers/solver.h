// What a solver of damped steps must offer. A new one is a SolverKind, the DampedSolver that this
// prepares, and an entry in solver_table.h.
#pragma once

#include <torchqn/options.h>

#include "model/gauss_newton/linearization.h"
#include "vectors/state_archive.h"

namespace torchqn::detail {

struct SparseStructure;

struct SolverOptions {
  int64_t max_bytes = 0;
  /// Empty for the minibatch method, which has the dense solver alone and takes no likelihood.
  std::optional<Solver> solver = std::nullopt;
};

/// What a solver has to work with at one point. It is the same on all ranks.
struct SolverBudget {
  SolverOptions options;
  /// False if some rank has only the products of J.
  bool has_rows = true;
  /// The float64 values that may be held beside J.
  double spare_values = 0;
  /// Null unless J is sparse.
  std::shared_ptr<const SparseStructure> sparse = nullptr;
};

/// (J'J + D + damping S) d = -(J'r + q), for a positive diagonal S and any r and q.
struct DampedProblem {
  const Linearization& linear;
  /// The diagonal of S, or undefined for the identity.
  Tensor scales;
  /// The first to be tried, and the least.
  double damping;
  SolverBudget budget = {};
  /// Called during long work. It may throw.
  std::function<void()> poll = {};
};

/// Solves one such problem.
class DampedSolver {
 public:
  struct Solution {
    Tensor step;
    /// J step
    Tensor image;
  };
  struct Facts {
    /// Whether its steps may fall far short of the damped model's minimum.
    bool is_truncated = false;
    /// Whether they are sought among a few directions.
    bool is_in_subspace = false;
    /// Whether J'J was too ill-conditioned to be factored.
    bool has_lost_digits = false;
  };

  DampedSolver() = default;
  DampedSolver(const DampedSolver&) = delete;
  DampedSolver& operator=(const DampedSolver&) = delete;
  virtual ~DampedSolver() = default;

  /// Prepares for a damping. It cannot fail: a solver that may lose accuracy has its own way out.
  virtual void factor(double damping) = 0;
  [[nodiscard]] virtual Solution solve(const Tensor& residuals, const Tensor& slopes) const = 0;
  /// The trace of J (J'J + D + damping S)^-1 J', which is the number of values that the residuals
  /// determine.
  [[nodiscard]] virtual double hat_trace() const = 0;

  /// An iterative solver learns them as it solves.
  mutable Facts facts;
};

/// A kind of solver, with what it keeps from one iteration to the next. It is copied for each
/// attempt, so that one which fails leaves nothing behind.
class SolverKind {
 public:
  virtual ~SolverKind() = default;

  [[nodiscard]] virtual Solver name() const = 0;
  /// Whether it can solve the problem within the budget, and may be the fastest.
  [[nodiscard]] virtual bool applies(const Linearization& linear,
                                     const SolverBudget& budget) const = 0;
  /// In operations of a matrix product. An inner product of two rows of J takes `row_cost`.
  [[nodiscard]] virtual double cost(const Linearization& linear, double row_cost) const = 0;
  /// The operators that it calls, for parameters in so many tensors. A GPU launches each.
  [[nodiscard]] virtual double launches(const Linearization& linear, double tensors) const = 0;
  virtual std::unique_ptr<DampedSolver> prepare(const DampedProblem& problem) = 0;

  /// Learns from an accepted step of any solver.
  virtual void after_step(const DampedSolver::Facts& /*facts*/, const Tensor& /*step*/) {}
  /// Forgets what it has learned of the present region.
  virtual void forget() {}
  virtual void transfer(StateArchive& /*archive*/) {}
};

}  // namespace torchqn::detail
