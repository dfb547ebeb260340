// The boundary between the code that knows torch and the kernels of a batch.
#pragma once

#include <cstdint>

#include "model/fit/fit_assessment.h"
#include "objective/loss_noise.h"
#include "ops/passes.h"
#include "stopping/outcome.h"
#include "stopping/point_stats.h"
#include "vectors/lazy_vector.h"

namespace torchqn::detail::batch {

/// The vectors that each running problem works with. Its pairs follow, as s and then y.
enum class Row : std::uint8_t {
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
/// Added to the Status of a fit that needs a review.
constexpr uint8_t kHasWeakDirection = 0x40;
constexpr uint8_t kIsIllConditioned = 0x20;

/// The same for every problem.
struct Rules {
  bool is_fit;
  int64_t history_size;
  int64_t max_iter;
  int64_t max_eval;
  Tolerances tolerances;
};

/// A matrix. Its stride is 0 if all rows are the same, and its step if all of a row's entries are.
template <class Data>
struct Rows {
  template <class T>
  [[nodiscard]] TORCHQN_ANYWHERE lazy::Vector<T> row(int64_t index) const {
    return {static_cast<T*>(values) + (index * stride), step};
  }

  Data* values = nullptr;
  int64_t stride = 0;
  int64_t step = 1;
};

/// A block of BatchSquares. Only the weights may have a step other than 1.
struct SquareBlock {
  int64_t length;
  Rows<const void> values;
  Rows<const void> weights;
  bool is_convex_function;
  bool is_observed;
};

/// What a fit that has converged leaves for its error bars, beside the inverse of its matrix.
struct FitSummary {
  TORCHQN_ANYWHERE static FitSummary of(const FitAssessment& fit, double epsilon) {
    const bool is_far =
        fit.is_too_far_for_errors() && (fit.decrease > fit.rounding || epsilon >= kFloat32Epsilon);
    return {.degrees_of_freedom = fit.degrees_of_freedom,
            .sum_of_squares = fit.sum_of_squares,

            .is_far_from_minimum = is_far ? 1.0 : 0.0};
  }

  double degrees_of_freedom;
  double sum_of_squares;
  /// 0 or 1.
  double is_far_from_minimum;
};

/// The further part of a round of Levenberg-Marquardt.
struct FitRound {
  // With an item or a row for each problem of this round.
  int64_t block_count = 0;
  const SquareBlock* blocks = nullptr;
  /// For each block, one for each variable.
  const Rows<const void>* columns = nullptr;
  /// Whether the round's losses are given. If not, they are the sums of the squares.
  bool has_losses = false;
  /// Whether its gradients hold a part that the blocks lack.
  bool has_gradients = false;
  /// The same for the matrices, or null.
  const double* matrices = nullptr;
  double epsilon = 0;

  // With one for each problem of the batch.
  double* inverses = nullptr;
  FitSummary* summaries = nullptr;
};

/// Gives some problems the loss and gradient at their trial points, and has each choose its next.
struct Round {
  Rules rules;
  /// Of x and the gradient, and the number of each problem's variables.
  ops::Precision precision;
  int64_t size;
  double loss_epsilon;

  // With an item or a row for each problem of this round.
  int64_t count;
  const int64_t* problems;
  const int64_t* slots;
  double* losses;
  void* trial_gradients;
  uint8_t* statuses;

  // With one for each slot, which serves a problem for as long as it runs.
  void* states;
  Rows<void> numbers;
  Rows<void> vectors;

  // With one for each problem of the batch.
  Rows<void> points;
  Rows<void> gradients;
  Rows<void> trials;
  Rows<const void> lower;
  Rows<const void> upper;
  const bool* is_ill_posed;
  double* values;
  int64_t* iterations;
  int64_t* evaluations;

  FitRound fit;
};

/// Enqueues a round on a cudaStream_t. Returns null, or what CUDA says of a launch that failed.
const char* enqueue_round(const Round& round, void* stream);

}  // namespace torchqn::detail::batch
