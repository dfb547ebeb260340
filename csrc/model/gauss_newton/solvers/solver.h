#pragma once

#include "model/gauss_newton/linearization.h"

namespace torchqn::detail {

/// The float64 values that a solver holds at its peak.
struct SolverMemory {
  /// In matrices of its own, and in the tiles of J that it forms on the way.
  double matrices;
  double tiles;
};

/// Solves (J'J + D + damping S) d = -(J'r + q), for a positive diagonal S and any r and q. Each
/// kind also has a static `memory_for(rows, columns, device)`, so that a step can be refused in
/// time.
class DampedSolver {
 public:
  struct Solution {
    Tensor step;
    /// J step
    Tensor image;
  };

  DampedSolver() = default;
  DampedSolver(const DampedSolver&) = delete;
  DampedSolver& operator=(const DampedSolver&) = delete;
  virtual ~DampedSolver() = default;

  /// Prepares for a damping. Returns false if this solver cannot be accurate enough there.
  virtual bool factor(double damping) = 0;
  [[nodiscard]] virtual Solution solve(const Tensor& residuals, const Tensor& slopes) const = 0;
};

}  // namespace torchqn::detail
