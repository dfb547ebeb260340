#include "model/gauss_newton/low_rank/pivot_choice.h"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace torchqn::detail {

Pivots choose_pivots(const Candidates& candidates, int64_t most, double least_gain) {
  // A candidate with less than this share left no longer stands for the rows that were not drawn,
  // and as a pivot it would magnify their rounding.
  constexpr double kLeastShare = 1e-3;
  // One pivot's gain is mostly chance, so the mean of this many decides.
  constexpr size_t kGainsInMean = 8;
  const size_t count = candidates.floors.size();
  std::vector<double> first(count);
  for (size_t i = 0; i < count; ++i) {
    first[i] = candidates.products[(i * count) + i];
  }
  std::vector<double> left = first;
  std::vector<std::vector<double>> columns;
  std::vector<double> gains;
  Pivots pivots;
  while (std::ssize(columns) < most && !pivots.are_enough) {
    size_t pivot = count;
    for (size_t i = 0; i < count; ++i) {
      const bool is_sound = left[i] > std::max(kLeastShare * first[i], candidates.floors[i]);
      pivot = is_sound && (pivot == count || left[i] > left[pivot]) ? i : pivot;
    }
    if (pivot == count) {
      break;
    }
    const auto row = std::span(candidates.products).subspan(pivot * count, count);
    std::vector<double> column(row.begin(), row.end());
    for (const std::vector<double>& earlier : columns) {
      const double factor = earlier[pivot];
      for (size_t i = 0; i < count; ++i) {
        column[i] -= factor * earlier[i];
      }
    }
    const double root = std::sqrt(left[pivot]);
    // What the pivot takes from the other candidates shows what it takes from all rows.
    double shares = 0;
    for (size_t i = 0; i < count; ++i) {
      column[i] = i == pivot ? root : column[i] / root;
      left[i] -= column[i] * column[i];
      shares +=
          i != pivot && first[i] > candidates.floors[i] ? column[i] * column[i] / first[i] : 0;
    }
    left[pivot] = 0;
    gains.push_back((root * root) + (shares * candidates.trace / static_cast<double>(count)));
    pivots.are_enough =
        gains.size() >= kGainsInMean &&
        std::accumulate(gains.end() - kGainsInMean, gains.end(), 0.0) < kGainsInMean * least_gain;
    pivots.indices.push_back(static_cast<int64_t>(pivot));
    columns.push_back(std::move(column));
  }
  for (size_t i = 0; i < columns.size(); ++i) {
    for (size_t j = 0; j < columns.size(); ++j) {
      pivots.triangle.push_back(j <= i ? columns[j][pivots.indices[i]] : 0);
    }
  }
  return pivots;
}

}  // namespace torchqn::detail
