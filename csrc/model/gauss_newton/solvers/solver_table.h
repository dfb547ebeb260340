// Chooses between the dense solver and the low-rank one. It goes by sizes and by what earlier steps
// have found, and never by a clock, so that runs repeat.
#pragma once

#include <torchqn/options.h>

#include "model/gauss_newton/linearization.h"
#include "residuals/jacobian/find_jacobian.h"

namespace torchqn::detail {

class RowKernel;

struct SolverOptions {
  int64_t max_bytes = 0;
  /// Empty for the minibatch method, which has the dense solver alone and takes no likelihood.
  std::optional<Solver> solver = std::nullopt;
};

/// What a solver has to work with at one point. It is the same on all ranks.
struct SolverRoom {
  SolverOptions options;
  /// False if some rank has only the products of J.
  bool has_rows = true;
  /// The float64 values that may be held beside J.
  double spare_values = 0;
};

/// What a step's solver learns from those before it.
struct SolverHistory {
  /// The size of the last low-rank subspace, or 0 if there has been none.
  int64_t rank = 0;
  /// How many there have been, each with a random sequence of its own.
  int64_t draws = 0;
  /// Whether the dense solver has had to turn to QR.
  bool has_lost_digits = false;
  /// The last step, if its subspace was cut short. It has some of what the next would miss.
  Tensor truncated_step = {};
};

/// It counts the dense solver's memory if no other can be used, and so may throw.
MemoryLimit memory_limit_for(const SolverOptions& options, int64_t rows, int64_t columns,
                             at::Device device);
JacobianFinder::Products when_to_use_products(const SolverOptions& options, int64_t rows,
                                              int64_t columns);

/// The solver, or Auto if it takes `is_low_rank_faster` to tell.
Solver solver_by_size(const Linearization& linear, const SolverRoom& room);
bool is_low_rank_faster(const Linearization& linear, const RowKernel& kernel,
                        const SolverHistory& history);

}  // namespace torchqn::detail
