// The small algebra of a model on a basis, on the host in float64 and free of torch. Every rank
// gets the same bits from it, which its own BLAS would not promise.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

namespace torchqn::detail {

using Numbers = std::vector<double>;

double dot(std::span<const double> a, std::span<const double> b);

/// The lower triangle of a matrix, by rows, so that it grows without moving. It stands for a
/// symmetric matrix or for a triangular one, by the functions that are called on it.
class Triangle {
 public:
  [[nodiscard]] int64_t order() const { return order_; }
  /// The entries of row i, up to the diagonal.
  [[nodiscard]] std::span<const double> row(int64_t i) const {
    return {entries_.data() + start_of(i), static_cast<size_t>(i + 1)};
  }

  void push(std::span<const double> row);
  /// Keeps the first rows and columns.
  void truncate(int64_t order);

  /// As a symmetric A: Av.
  [[nodiscard]] Numbers times(std::span<const double> vector) const;
  /// A = scale A + a b' + b a' + c c' weight, for vectors of its order.
  struct Update {
    double scale;
    std::span<const double> a;
    std::span<const double> b;
    std::span<const double> c;
    double weight;
  };
  void update(const Update& change);

  /// As a triangular L, or as much of it as the vector is long: the solutions of Lx = v and L'x =
  /// v.
  [[nodiscard]] Numbers solve(Numbers vector) const;
  [[nodiscard]] Numbers solve_transposed(Numbers vector) const;

 private:
  static int64_t start_of(int64_t row) { return row * (row + 1) / 2; }

  Numbers entries_;
  int64_t order_ = 0;
};

}  // namespace torchqn::detail
