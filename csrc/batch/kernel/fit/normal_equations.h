// Solves (A + damping S) d = b for the free variables of one small fit, by a factorisation LDL'.
#pragma once

#include "batch/kernel/fit/fit_sums.h"
#include "model/fit/fit_assessment.h"

namespace torchqn::detail::batch {

/// Memory for a fit's work within one round: its slot's, or the stack if the size is a constant.
template <class Size>
struct Scratch {
  TORCHQN_ANYWHERE static constexpr int64_t count(int64_t size) {
    return FitSums::triangle(size) + (3 * size);
  }
  TORCHQN_ANYWHERE explicit Scratch(double* numbers) : values(numbers) {}
  double* values;
};

template <int64_t kSize>
struct Scratch<std::integral_constant<int64_t, kSize>> {
  explicit Scratch(double* /*numbers*/) {}
  double values[Scratch<int64_t>::count(kSize)];
};

template <class Size>
class NormalEquations {
 public:
  /// `numbers` has room for a Scratch.
  TORCHQN_ANYWHERE NormalEquations(FitSums matrix, Size size, double* numbers)
      : matrix_(matrix), size_(size), scratch_(numbers) {}

  /// Starts on the minimum of g'd + d'Ad, in the variables that are not held.
  TORCHQN_ANYWHERE void begin(const auto& gradient, const auto& is_held) const {
    for (int64_t j = 0; j < size_; ++j) {
      freedom(j) = is_held(j) ? 0 : 1;
      right_side(j) = gradient(j) / -2;
    }
  }

  [[nodiscard]] TORCHQN_ANYWHERE bool is_free(int64_t j) const { return freedom(j) != 0; }

  /// Holds a variable after it has moved by so much.
  TORCHQN_ANYWHERE void hold(int64_t j, double move) const {
    freedom(j) = 0;
    for (int64_t k = 0; k < size_; ++k) {
      right_side(k) -= matrix_(j, k) * move;
    }
  }

  /// Returns b'd, which without damping is the decrease. It is NaN if a pivot is not above
  /// `least_pivot` times its entry of the diagonal.
  [[nodiscard]] TORCHQN_ANYWHERE double solve(double damping, const auto& scales,
                                              double least_pivot) const {
    double decrease = 0;
    bool is_definite = true;
    for_each_index(size_, [&](int64_t j) {
      // The diagonal has the reciprocals of the pivots. A zero there takes a variable out.
      double* row = factor_row(j);
      if (!is_free(j)) {
        for (int64_t k = 0; k <= j; ++k) {
          row[k] = 0;
        }
        unknown(j) = 0;
        return;
      }
      const double* entries = matrix_.row(j);
      for (int64_t k = 0; k < j; ++k) {
        double entry = entries[k];
        for (int64_t i = 0; i < k; ++i) {
          entry -= row[i] * factor_row(k)[i];
        }
        row[k] = entry;
      }
      double pivot = entries[j] + (damping * scales(j));
      double forward = right_side(j);
      for (int64_t k = 0; k < j; ++k) {
        const double multiplier = row[k] * factor_row(k)[k];
        pivot -= multiplier * row[k];
        forward -= multiplier * unknown(k);
        row[k] = multiplier;
      }
      is_definite &= pivot > least_pivot * std::abs(entries[j]);
      row[j] = 1 / pivot;
      unknown(j) = forward;
      decrease += forward * (forward * row[j]);
    });
    substitute_back();
    return is_definite ? decrease : NAN;
  }

  /// Makes the solution that for a right side of unit vector j, which is a column of the inverse.
  TORCHQN_ANYWHERE void solve_for_unit(int64_t j) const {
    static_cast<void>(inverse_form([j](int64_t k) { return k == j ? 1.0 : 0.0; }));
    substitute_back();
  }

  [[nodiscard]] TORCHQN_ANYWHERE double solution(int64_t j) const { return unknown(j); }

  /// v'M^-1 v, for the matrix M that has just been solved with. It overwrites the solution.
  [[nodiscard]] TORCHQN_ANYWHERE double inverse_form(const auto& v) const {
    double sum = 0;
    for_each_index(size_, [&](int64_t j) {
      double forward = v(j);
      for (int64_t k = 0; k < j; ++k) {
        forward -= factor_row(j)[k] * unknown(k);
      }
      unknown(j) = forward;
      sum += forward * (forward * factor_row(j)[j]);
    });
    return sum;
  }

  /// v'Av
  [[nodiscard]] TORCHQN_ANYWHERE double curvature_along(const auto& v) const {
    double sum = 0;
    for_each_index(size_, [&](int64_t j) {
      double image = matrix_.row(j)[j] * v(j);
      for (int64_t k = 0; k < j; ++k) {
        image += 2 * matrix_.row(j)[k] * v(k);
      }
      sum += image * v(j);
    });
    return sum;
  }

 private:
  TORCHQN_ANYWHERE void substitute_back() const {
    for_each_index(size_, [&](int64_t from_end) {
      const int64_t j = size_ - 1 - from_end;
      double entry = unknown(j) * factor_row(j)[j];
      for (int64_t k = j + 1; k < size_; ++k) {
        entry -= factor_row(k)[j] * unknown(k);
      }
      unknown(j) = entry;
    });
  }

  [[nodiscard]] TORCHQN_ANYWHERE double& freedom(int64_t j) const { return scratch_.values[j]; }
  [[nodiscard]] TORCHQN_ANYWHERE double& right_side(int64_t j) const {
    return scratch_.values[size_ + j];
  }
  [[nodiscard]] TORCHQN_ANYWHERE double& unknown(int64_t j) const {
    return scratch_.values[(2 * size_) + j];
  }
  [[nodiscard]] TORCHQN_ANYWHERE double* factor_row(int64_t j) const {
    return scratch_.values + (3 * size_) + FitSums::triangle(j);
  }

  FitSums matrix_;
  Size size_;
  mutable Scratch<Size> scratch_;
};

}  // namespace torchqn::detail::batch
