// The boundary between the code that knows torch and the kernels of a batch.
#pragma once

#include <cstdint>

#include "ops/passes.h"
#include "stopping/outcome.h"
#include "stopping/point_stats.h"

namespace torchqn::detail::batch {

/// The vectors that each problem owns. Its pairs follow, as s and then y.
enum class Row : std::uint8_t {
  X,
  Gradient,
  Direction,
  Widths,
  Residual,
  Conjugate,
  Change,
  CentreGradient,
  Pairs,
};

/// In place of a Status.
constexpr uint8_t kStillRunning = 0xFF;

/// The same for every problem.
struct Rules {
  int64_t history_size;
  int64_t max_iter;
  int64_t max_eval;
  Tolerances tolerances;
};

/// One side of the box, with a stride of 0 if all problems share it.
struct BoundRows {
  const void* values;
  int64_t stride;
};

/// Gives some problems the loss and gradient at their trial points, and has each choose its next.
struct Round {
  Rules rules;
  bool is_first;
  /// Of x and the gradient, and the number of each problem's variables.
  ops::Precision precision;
  int64_t size;
  double loss_epsilon;

  // With an item or a row for each problem of this round.
  int64_t count;
  const int64_t* problems;
  const double* losses;
  const void* gradients;
  uint8_t* statuses;

  // With an item or a row for each problem of the batch.
  void* states;
  void* trials;
  double* weights;
  double* values;
  int64_t* iterations;
  int64_t* evaluations;
  BoundRows lower;
  BoundRows upper;
  void* vectors;
  int64_t problem_stride;
  int64_t element_stride;
};

/// Enqueues a round on a cudaStream_t. Returns null, or what CUDA says of a launch that failed.
const char* enqueue_round(const Round& round, void* stream);

}  // namespace torchqn::detail::batch
