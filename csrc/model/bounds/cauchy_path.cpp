#include "model/bounds/cauchy_path.h"

#include <algorithm>
#include <limits>
#include <numeric>

namespace torchqn::detail {
namespace {

constexpr double kEpsilon = std::numeric_limits<double>::epsilon();

double inner(const double* a, const double* b, int64_t count) {
  return std::transform_reduce(a, a + count, b, 0.0);
}

}  // namespace

// K / gamma has S'S between the s, -diag(S'Y) / gamma between the y, and s_i'y_j for i > j.
SaddleFactors::SaddleFactors(const Gram& gram, double gamma, const Gram* free)
    : order_(gram.rows()), factors_(order_ * order_) {
  const int64_t pairs = gram.pairs();
  const auto entry = [&](int64_t i, int64_t j) {
    const double taken = free == nullptr ? 0 : free->at(row_at(i), row_at(j));
    if (i < pairs) {
      return (i == j ? -gram.at(Gram::s(i), Gram::y(i)) / gamma : 0) - taken;
    }
    return (j >= pairs || i - pairs > j ? gram.at(row_at(i), row_at(j)) : 0) - taken;
  };
  std::vector<double> scaled(order_);
  for (int64_t i = 0; i < order_; ++i) {
    double* row = &factors_[i * order_];
    for (int64_t j = 0; j < i; ++j) {
      const double* other = &factors_[j * order_];
      const bool is_diagonal = free == nullptr && j < pairs;
      scaled[j] = entry(i, j) - (is_diagonal ? 0 : inner(scaled.data(), other, j));
      row[j] = scaled[j] * other[j];
    }
    // A pivot that is all rounding belongs to a pair that the others already account for.
    const double pivot = entry(i, i) - inner(scaled.data(), row, i);
    row[i] = pivot == 0 ? 0 : 1 / pivot;
  }
}

std::vector<double> SaddleFactors::solve(std::span<const double> vector) const {
  std::vector<double> values(order_);
  for (int64_t i = 0; i < order_; ++i) {
    values[i] = vector[row_at(i)] - inner(&factors_[i * order_], values.data(), i);
  }
  for (int64_t i = 0; i < order_; ++i) {
    values[i] *= factors_[(i * order_) + i];
  }
  std::vector<double> result(order_);
  for (int64_t i = order_ - 1; i >= 0; --i) {
    const double value = result[row_at(i)] = values[i];
    for (int64_t j = 0; j < i; ++j) {
      values[j] -= factors_[(i * order_) + j] * value;
    }
  }
  return result;
}

CauchyPath::CauchyPath(const Gram& gram, double gamma, Gram free, std::vector<double> products,
                       double squares)
    : gram_(gram),
      gamma_(gamma),
      middle_(gram, gamma, nullptr),
      free_(std::move(free)),
      of_gradient_(std::move(products)),
      of_stopped_(gram.rows()),
      first_squares_(squares),
      squares_(squares) {}

// The path is z - t g, with z over the stopped variables and g over the others. Its slope is
// -g'g - z'Bg + t g'Bg.
double CauchyPath::minimum() const {
  constexpr double kRoundings = 16;
  if (squares_ <= kRoundings * kEpsilon * first_squares_) {
    return time_;
  }
  const std::vector<double> pulled = middle_.solve(of_gradient_);
  const double curvature = squares_ - inner(pulled.data(), of_gradient_.data(), gram_.rows());
  const double fall = (gamma_ * squares_) - inner(pulled.data(), of_stopped_.data(), gram_.rows());
  return std::max(time_, fall / std::max(curvature, kEpsilon * squares_));
}

void CauchyPath::bend(double time, double gradient, std::span<const double> column) {
  time_ = time;
  squares_ -= gradient * gradient;
  for (int64_t j = 0; j < gram_.rows(); ++j) {
    of_gradient_[j] -= gradient * column[j];
    of_stopped_[j] -= time * gradient * column[j];
  }
  free_.add_outer(column, -1);
}

// Over the free variables the model's gradient is r = g - W'v, for v = K^-1 W z, and the inverse of
// B is gamma (I + W' (K / gamma - W W')^-1 W).
std::vector<double> CauchyPath::step() const {
  const int64_t rows = gram_.rows();
  std::vector<double> v(rows);
  std::vector<double> of_residual = of_gradient_;
  if (time_ > 0) {
    v = middle_.solve(of_stopped_);
    for (int64_t i = 0; i < rows; ++i) {
      v[i] /= gamma_;
      for (int64_t j = 0; j < rows; ++j) {
        of_residual[j] -= free_.at(j, i) * v[i];
      }
    }
  }
  const std::vector<double> correction = SaddleFactors(gram_, gamma_, &free_).solve(of_residual);
  std::vector<double> coefficients(1 + rows, -gamma_);
  for (int64_t i = 0; i < rows; ++i) {
    coefficients[1 + i] = gamma_ * (v[i] - correction[i]);
  }
  return coefficients;
}

}  // namespace torchqn::detail
