#include "model/gauss_newton/low_rank/pivot_choice.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <optional>

namespace torchqn::detail {
namespace {

class PivotedCholesky {
 public:
  explicit PivotedCholesky(const Candidates& candidates)
      : candidates_(candidates), count_(candidates.floors.size()), first_(count_) {
    for (size_t i = 0; i < count_; ++i) {
      first_[i] = candidates.products[(i * count_) + i];
    }
    left_ = first_;
  }

  [[nodiscard]] std::optional<size_t> next_pivot() const {
    // A candidate with less than this share left no longer stands for the rows that were not drawn,
    // and as a pivot it would magnify their rounding.
    constexpr double kLeastShare = 1e-3;
    std::optional<size_t> pivot;
    for (size_t i = 0; i < count_; ++i) {
      if (left_[i] > std::max(kLeastShare * first_[i], candidates_.floors[i]) &&
          (!pivot || left_[i] > left_[*pivot])) {
        pivot = i;
      }
    }
    return pivot;
  }

  /// Returns what the pivot is expected to take from the trace.
  double eliminate(size_t pivot) {
    const auto row = std::span(candidates_.products).subspan(pivot * count_, count_);
    std::vector<double> column(row.begin(), row.end());
    for (const std::vector<double>& earlier : columns_) {
      const double factor = earlier[pivot];
      for (size_t i = 0; i < count_; ++i) {
        column[i] -= factor * earlier[i];
      }
    }
    const double root = std::sqrt(left_[pivot]);
    // What the pivot takes from the other candidates shows what it takes from all rows.
    double shares = 0;
    for (size_t i = 0; i < count_; ++i) {
      column[i] = i == pivot ? root : column[i] / root;
      left_[i] -= column[i] * column[i];
      if (i != pivot && first_[i] > candidates_.floors[i]) {
        shares += column[i] * column[i] / first_[i];
      }
    }
    left_[pivot] = 0;
    columns_.push_back(std::move(column));
    return (root * root) + (shares * candidates_.trace / static_cast<double>(count_));
  }

  [[nodiscard]] std::vector<double> triangle_of(const std::vector<int64_t>& pivots) const {
    std::vector<double> triangle;
    for (size_t i = 0; i < columns_.size(); ++i) {
      for (size_t j = 0; j < columns_.size(); ++j) {
        triangle.push_back(j <= i ? columns_[j][pivots[i]] : 0);
      }
    }
    return triangle;
  }

 private:
  const Candidates& candidates_;
  size_t count_;
  /// The diagonal at the start, and what the pivots have left of it.
  std::vector<double> first_;
  std::vector<double> left_;
  std::vector<std::vector<double>> columns_;
};

}  // namespace

Pivots choose_pivots(const Candidates& candidates, int64_t most, double least_gain) {
  // One pivot's gain is mostly chance, so the mean of this many decides.
  constexpr size_t kGainsInMean = 8;
  PivotedCholesky cholesky(candidates);
  std::vector<double> gains;
  Pivots pivots;
  while (std::ssize(gains) < most && !pivots.are_enough) {
    const std::optional<size_t> pivot = cholesky.next_pivot();
    if (!pivot) {
      break;
    }
    gains.push_back(cholesky.eliminate(*pivot));
    pivots.indices.push_back(static_cast<int64_t>(*pivot));
    pivots.are_enough =
        gains.size() >= kGainsInMean &&
        std::accumulate(gains.end() - kGainsInMean, gains.end(), 0.0) < kGainsInMean * least_gain;
  }
  pivots.triangle = cholesky.triangle_of(pivots.indices);
  return pivots;
}

}  // namespace torchqn::detail
