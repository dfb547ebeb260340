// From the residuals and the Jacobian of one problem of a batch to its normal equations.
#pragma once

#include "batch/kernel/fit/four_lanes.h"
#include "batch/kernel/problem.h"

namespace torchqn::detail::batch {

/// A loop that is unrolled if the size is a constant, so that the loops over a triangle can be too.
template <class Size>
TORCHQN_ANYWHERE void for_each_index(Size size, const auto& body) {
  if constexpr (std::is_integral_v<Size>) {
    for (int64_t j = 0; j < size; ++j) {
      body(j);
    }
  } else {
#ifndef __CUDACC__
#pragma GCC unroll 8
#endif
    for (int64_t j = 0; j < Size::value; ++j) {
      body(j);
    }
  }
}

/// A loss near one point as g'd + d'Ad, over a step d. For plain squares A is J'J.
struct FitSums {
  TORCHQN_ANYWHERE static constexpr int64_t triangle(int64_t size) { return size * (size + 1) / 2; }
  /// The numbers that it takes.
  TORCHQN_ANYWHERE static constexpr int64_t count(int64_t size) { return triangle(size) + 3; }

  /// A problem's numbers begin with the sums at its trial point, and room for their gradient.
  TORCHQN_ANYWHERE static constexpr int64_t count_with_gradient(int64_t size) {
    return count(size) + size;
  }

  /// A's row i, up to the diagonal.
  [[nodiscard]] TORCHQN_ANYWHERE double* row(int64_t i) const { return first + 3 + triangle(i); }
  [[nodiscard]] TORCHQN_ANYWHERE double& operator()(int64_t i, int64_t j) const {
    return i >= j ? row(i)[j] : row(j)[i];
  }
  /// A masked entry is no observation: its weight is zero, or its residual and its row of J are.
  [[nodiscard]] TORCHQN_ANYWHERE double& observations() const { return first[0]; }
  [[nodiscard]] TORCHQN_ANYWHERE double& sum_of_squares() const { return first[1]; }
  [[nodiscard]] TORCHQN_ANYWHERE double& penalty() const { return first[2]; }

  double* first;
};

template <class T, class Size = int64_t>
class SumsOfTrial {
 public:
  /// Completes the loss and the gradient of one of a round's problems too.
  TORCHQN_ANYWHERE static void find(const Round& round, int64_t item, Size size) {
    SumsOfTrial own(round, item, size);
    for (int64_t block = 0; block < round.fit.block_count; ++block) {
      own.columns_ = round.fit.columns + (block * size);
      const int64_t length = round.fit.blocks[block].length;
      for (own.first_ = 0; own.first_ < length; own.first_ += kTile) {
        own.length_ = std::min(length - own.first_, +kTile);
        own.add_tile(round.fit.blocks[block]);
      }
    }
    own.complete();
  }

 private:
  /// So many points stay in the nearest cache while each column meets all the others.
  static constexpr int64_t kTile = 64;
  /// So many products run together, each hiding the others' waits for their additions.
  static constexpr int64_t kPanel = 6;

  TORCHQN_ANYWHERE SumsOfTrial(const Round& round, int64_t item, Size size)
      : round_(round),
        item_(item),
        size_(size),
        sums_{round.numbers.row<double>(round.slots[item]).first},
        half_gradient_(sums_.first + FitSums::count(size)) {
    for (int64_t i = 0; i < FitSums::count_with_gradient(size); ++i) {
      sums_.first[i] = 0;
    }
  }

  [[nodiscard]] TORCHQN_ANYWHERE const T* tile_of(const Rows<const void>& rows) const {
    return rows.row<const T>(item_).first + first_;
  }

  /// Adds `factor` times the products of `a` with some tiles to `sums`.
  template <class Entry>
  TORCHQN_ANYWHERE void add_dots(const Entry* a, double factor, const Rows<const void>* others,
                                 int64_t count, double* sums) const {
    for (int64_t begin = 0; begin < count; begin += kPanel) {
      const int64_t width = std::min(count - begin, +kPanel);
      FourLanes lanes[kPanel];
      const T* tiles[kPanel] = {};
      for (int64_t k = 0; k < width; ++k) {
        tiles[k] = tile_of(others[begin + k]);
      }
      int64_t i = 0;
      for (; i + FourLanes::kCount <= length_; i += FourLanes::kCount) {
        for (int64_t k = 0; k < width; ++k) {
          lanes[k].add_products(a + i, tiles[k] + i);
        }
      }
      double totals[kPanel] = {};
      for (int64_t k = 0; k < width; ++k) {
        totals[k] = lanes[k].total();
      }
      for (; i < length_; ++i) {
        for (int64_t k = 0; k < width; ++k) {
          totals[k] += static_cast<double>(a[i]) * tiles[k][i];
        }
      }
      for (int64_t k = 0; k < width; ++k) {
        sums[begin + k] += factor * totals[k];
      }
    }
  }

  TORCHQN_ANYWHERE void add_tile(const SquareBlock& block) {
    const Vector<const T> given = block.weights.row<const T>(item_);
    const T* values = tile_of(block.values);
    double& squares = block.is_observed ? sums_.sum_of_squares() : sums_.penalty();
    if (given.stride == 0 && !block.is_convex_function) {
      const double weight = given(0);
      add_dots(values, weight, &block.values, 1, &squares);
      add_dots(values, weight, columns_, size_, half_gradient_);
      for_each_index(size_, [&](int64_t j) {
        add_dots(tile_of(columns_[j]), weight, columns_, j + 1, sums_.row(j));
      });
      count_observations(block, values, [=](int64_t) { return weight; });
      return;
    }
    double weights[kTile];
    double weighted[kTile];
    if (block.is_convex_function) {
      const double loss = std::abs(round_.losses[item_]);
      for (int64_t i = 0; i < length_; ++i) {
        // A curvature that is negative or NaN only slows the steps, as each is judged by the loss.
        weights[i] = given(first_ + i) > 0 ? given(first_ + i) / 2 : 0;
        weighted[i] = values[i] / 2.0;
        const double square = weighted[i] * weighted[i];
        squares += square < weights[i] * loss ? square / weights[i] : 0;
      }
    } else {
      for (int64_t i = 0; i < length_; ++i) {
        weights[i] = given(first_ + i);
        weighted[i] = weights[i] * values[i];
      }
      add_dots(weighted, 1, &block.values, 1, &squares);
    }
    add_dots(weighted, 1, columns_, size_, half_gradient_);
    for_each_index(size_, [&](int64_t j) {
      const T* column = tile_of(columns_[j]);
      for (int64_t i = 0; i < length_; ++i) {
        weighted[i] = weights[i] * column[i];
      }
      add_dots(weighted, 1, columns_, j + 1, sums_.row(j));
    });
    count_observations(block, values, [&](int64_t i) { return weights[i]; });
  }

  TORCHQN_ANYWHERE void count_observations(const SquareBlock& block, const T* values,
                                           const auto& weight) const {
    if (!block.is_observed) {
      return;
    }
    int64_t masked = 0;
    for (int64_t i = 0; i < length_; ++i) {
      // A convex function may have a slope where it has no curvature of its own.
      const bool has_no_slope = values[i] == 0 || (weight(i) == 0 && !block.is_convex_function);
      if (has_no_slope && (weight(i) == 0 || !has_effect(i))) {
        ++masked;
      }
    }
    sums_.observations() += static_cast<double>(length_ - masked);
  }

  [[nodiscard]] TORCHQN_ANYWHERE bool has_effect(int64_t point) const {
    for (int64_t j = 0; j < size_; ++j) {
      if (tile_of(columns_[j])[point] != 0) {
        return true;
      }
    }
    return false;
  }

  TORCHQN_ANYWHERE void complete() {
    const FitRound& fit = round_.fit;
    const Size size = size_;
    double& loss = round_.losses[item_];
    if (!fit.has_losses) {
      loss = sums_.sum_of_squares() + sums_.penalty();
    }
    bool has_matrix = false;
    for (int64_t j = 0; fit.matrices != nullptr && j < size; ++j) {
      for (int64_t k = 0; k <= j; ++k) {
        const double entry = fit.matrices[(((item_ * size) + j) * size) + k];
        sums_.row(j)[k] += entry;
        has_matrix |= entry != 0;
      }
    }
    if (has_matrix) {
      // A coupled term has no squares of its own to add up, and nor has Newton's model.
      sums_.sum_of_squares() = std::abs(loss - sums_.penalty());
    }
    T* gradient = static_cast<T*>(round_.trial_gradients) + (item_ * size);
    for (int64_t j = 0; j < size; ++j) {
      const double whole = (2 * half_gradient_[j]) + (fit.has_gradients ? gradient[j] : 0);
      gradient[j] = static_cast<T>(std::isfinite(sums_(j, j)) ? whole : NAN);
    }
  }

  const Round& round_;
  int64_t item_;
  Size size_;
  FitSums sums_;
  double* half_gradient_;
  /// The block's columns, and the points of its tile.
  const Rows<const void>* columns_ = nullptr;
  int64_t first_ = 0;
  int64_t length_ = 0;
};

}  // namespace torchqn::detail::batch
