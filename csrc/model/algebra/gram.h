// The small algebra of the compact models, on the host in float64 and free of torch.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <vector>

namespace torchqn::detail {

/// The inner products of the rows s_0, y_0, s_1, y_1, ... of a history, oldest first.
class Gram {
 public:
  static constexpr int64_t s(int64_t pair) { return 2 * pair; }
  static constexpr int64_t y(int64_t pair) { return (2 * pair) + 1; }

  static Gram zeros(int64_t rows);

  [[nodiscard]] int64_t rows() const { return std::ssize(columns_); }
  [[nodiscard]] int64_t pairs() const { return rows() / 2; }

  /// The products of a row with rows 0 to itself.
  [[nodiscard]] const double* column(int64_t row) const {
    return columns_[row].data() + (std::ssize(columns_[row]) - 1 - row);
  }
  double* column(int64_t row) {
    return columns_[row].data() + (std::ssize(columns_[row]) - 1 - row);
  }
  [[nodiscard]] double at(int64_t i, int64_t j) const {
    return i < j ? column(j)[i] : column(i)[j];
  }

  /// Adds a row, given its products with all rows and then with itself.
  void push(std::vector<double> products) { columns_.push_back(std::move(products)); }
  /// Adds `weight` times the products of one more entry of each row.
  void add_outer(std::span<const double> entries, double weight);
  /// It copies nothing. The first entries of the other columns stay in memory, unused.
  void drop_oldest_pair() { columns_.erase(columns_.begin(), columns_.begin() + 2); }
  void clear() { columns_.clear(); }

 private:
  std::vector<std::vector<double>> columns_;
};

// In both products below, the BFGS updates start from H = gamma I, `products` has the inner product
// of each row with a vector v, and the result has the coefficient of v and then those of the rows
// (Byrd, Nocedal and Schnabel 1994).

/// Hv. It needs only the products of each y with the rows up to it.
std::vector<double> inverse_bfgs_coefficients(const Gram& gram, double gamma,
                                              std::span<const double> products);

/// Bv, for B the inverse of H, or nothing if the pairs are too nearly dependent to tell.
std::optional<std::vector<double>> bfgs_coefficients(const Gram& gram, double gamma,
                                                     std::span<const double> products);

/// The squared norm of the vector that some coefficients stand for, given v'v.
double squared_norm(const Gram& gram, std::span<const double> coefficients,
                    std::span<const double> products, double vector_squares);

}  // namespace torchqn::detail
