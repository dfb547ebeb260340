// Chooses pivots among a sample of rows, from their inner products. There is no torch in here.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

namespace torchqn::detail {

/// Rows that were drawn in proportion to their squared lengths outside a subspace.
struct Candidates {
  /// The inner products of those outside parts, as a square matrix.
  std::vector<double> products;
  /// For each, the square below which what is left of it is rounding.
  std::vector<double> floors;
  /// The sum of the outside squares of all rows, drawn or not.
  double trace;
};

struct Pivots {
  /// Among the candidates, in the order of their choice.
  std::vector<int64_t> indices;
  /// The Cholesky factor of their products, as a square matrix by rows.
  std::vector<double> triangle;
  /// Whether further pivots would gain too little.
  bool are_enough = false;
};

/// Cholesky's method with the largest diagonal entry as each pivot. It stops after `most`, or when
/// a pivot is expected to take less than `least_gain` from the trace.
Pivots choose_pivots(const Candidates& candidates, int64_t most, double least_gain);

}  // namespace torchqn::detail
