#include "model/algebra/gram.h"

#include <cmath>
#include <numeric>

namespace torchqn::detail {
namespace {

constexpr int64_t s(int64_t pair) { return Gram::s(pair); }
constexpr int64_t y(int64_t pair) { return Gram::y(pair); }

/// Solves Ax = b in place by Cholesky factors, given the lower triangle of A by rows. It runs at
/// every damped update, at sizes where a call of ATen would cost more than the arithmetic.
bool solve_positive_definite(std::vector<double>& matrix, std::vector<double>& vector) {
  const int64_t order = std::ssize(vector);
  const auto row = [&](int64_t i) { return matrix.data() + (i * order); };
  for (int64_t i = 0; i < order; ++i) {
    for (int64_t j = 0; j <= i; ++j) {
      const double rest = row(i)[j] - std::transform_reduce(row(i), row(i) + j, row(j), 0.0);
      if (j == i && !(rest > 0)) {
        return false;
      }
      row(i)[j] = j == i ? std::sqrt(rest) : rest / row(j)[j];
    }
    vector[i] =
        (vector[i] - std::transform_reduce(row(i), row(i) + i, vector.data(), 0.0)) / row(i)[i];
  }
  for (int64_t i = order - 1; i >= 0; --i) {
    vector[i] /= row(i)[i];
    for (int64_t j = 0; j < i; ++j) {
      vector[j] -= row(i)[j] * vector[i];
    }
  }
  return true;
}

}  // namespace

Gram Gram::zeros(int64_t rows) {
  Gram gram;
  for (int64_t row = 0; row < rows; ++row) {
    gram.push(std::vector<double>(row + 1));
  }
  return gram;
}

void Gram::add_outer(std::span<const double> entries, double weight) {
  for (int64_t j = 0, count = rows(); j < count; ++j) {
    double* products = column(j);
    const double factor = weight * entries[j];
    for (int64_t i = 0; i <= j; ++i) {
      products[i] += factor * entries[i];
    }
  }
}

// With R the upper triangle of S'Y and D its diagonal, Hv = gamma v + Sb - gamma Ya, where
// Ra = S'v and R'b = Da + gamma (Y'Y a - Y'v).
std::vector<double> inverse_bfgs_coefficients(const Gram& gram, double gamma,
                                              std::span<const double> products) {
  const int64_t pairs = gram.pairs();
  std::vector<double> result(1 + gram.rows());
  result[0] = gamma;
  double* coefficients = result.data() + 1;

  // One sweep from the newest pair back solves for a, in the entries of the s rows, and gathers
  // Y'v - Y'Y a in those of the y rows.
  std::vector<double> rest(products.begin(), products.end());
  for (int64_t j = pairs - 1; j >= 0; --j) {
    const double* column = gram.column(y(j));
    const double a = rest[s(j)] / column[s(j)];
    coefficients[y(j)] = -gamma * a;
    for (int64_t row = 0; row < s(j); ++row) {
      rest[row] -= a * column[row];
    }
    rest[y(j)] -= a * column[y(j)];
    rest[s(j)] = a;
  }
  for (int64_t j = 0; j < pairs; ++j) {
    const double* column = gram.column(y(j));
    const double earlier = std::transform_reduce(column, column + s(j), coefficients, 0.0);
    coefficients[s(j)] = rest[s(j)] - (((gamma * rest[y(j)]) + earlier) / column[s(j)]);
  }
  return result;
}

// With L the strict lower triangle of S'Y and theta = 1 / gamma, Bv = theta v - theta Sp - Yq,
// where (theta S'S + L D^-1 L') p = theta S'v + L D^-1 Y'v and Dq = L'p - Y'v.
std::optional<std::vector<double>> bfgs_coefficients(const Gram& gram, double gamma,
                                                     std::span<const double> products) {
  const int64_t pairs = gram.pairs();
  const double theta = 1 / gamma;
  std::vector<double> matrix(pairs * pairs);
  std::vector<double> p(pairs);
  std::vector<double> scaled(pairs);
  for (int64_t i = 0; i < pairs; ++i) {
    const double* own = gram.column(s(i));
    p[i] = theta * products[s(i)];
    for (int64_t k = 0; k < i; ++k) {
      scaled[k] = own[y(k)] / gram.at(s(k), y(k));
      p[i] += scaled[k] * products[y(k)];
    }
    for (int64_t j = 0; j <= i; ++j) {
      const double* other = gram.column(s(j));
      double sum = theta * own[s(j)];
      for (int64_t k = 0; k < j; ++k) {
        sum += scaled[k] * other[y(k)];
      }
      matrix[(i * pairs) + j] = sum;
    }
  }
  if (!solve_positive_definite(matrix, p)) {
    return std::nullopt;
  }
  std::vector<double> result(1 + gram.rows());
  result[0] = theta;
  for (int64_t k = 0; k < pairs; ++k) {
    double sum = -products[y(k)];
    for (int64_t i = k + 1; i < pairs; ++i) {
      sum += gram.at(y(k), s(i)) * p[i];
    }
    result[1 + s(k)] = -theta * p[k];
    result[1 + y(k)] = -sum / gram.at(s(k), y(k));
  }
  return result;
}

double squared_norm(const Gram& gram, std::span<const double> coefficients,
                    std::span<const double> products, double vector_squares) {
  const double own = coefficients[0];
  const double* of_rows = coefficients.data() + 1;
  double sum = own * own * vector_squares;
  for (int64_t j = 0; j < gram.rows(); ++j) {
    const double* column = gram.column(j);
    const double earlier = std::transform_reduce(column, column + j, of_rows, own * products[j]);
    sum += of_rows[j] * ((2 * earlier) + (of_rows[j] * column[j]));
  }
  return std::abs(sum);
}

}  // namespace torchqn::detail
