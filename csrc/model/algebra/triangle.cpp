#include "model/algebra/triangle.h"

#include <numeric>

namespace torchqn::detail {
namespace {

/// target += weight * source
void add_multiple(double* __restrict target, double weight, std::span<const double> source) {
  const double* __restrict values = source.data();
  for (size_t i = 0; i < source.size(); ++i) {
    target[i] += weight * values[i];
  }
}

}  // namespace

double dot(std::span<const double> a, std::span<const double> b) {
  // Separate sums, which the compiler may keep side by side in registers.
  constexpr size_t kSums = 8;
  double sums[kSums] = {};
  size_t i = 0;
  for (; i + kSums <= a.size(); i += kSums) {
    for (size_t lane = 0; lane < kSums; ++lane) {
      sums[lane] += a[i + lane] * b[i + lane];
    }
  }
  for (; i < a.size(); ++i) {
    sums[0] += a[i] * b[i];
  }
  return std::accumulate(sums, sums + kSums, 0.0);
}

void Triangle::push(std::span<const double> row) {
  entries_.insert(entries_.end(), row.begin(), row.end());
  ++order_;
}

void Triangle::truncate(int64_t order) {
  entries_.resize(start_of(order));
  order_ = order;
}

Numbers Triangle::times(std::span<const double> vector) const {
  Numbers product(order_);
  for (int64_t i = 0; i < order_; ++i) {
    product[i] = dot(row(i), vector);
    add_multiple(product.data(), vector[i], row(i).first(i));
  }
  return product;
}

void Triangle::update(const Update& change) {
  const double* __restrict a = change.a.data();
  const double* __restrict b = change.b.data();
  const double* __restrict c = change.c.data();
  const double scale = change.scale;
  for (int64_t i = 0; i < order_; ++i) {
    double* __restrict entries = entries_.data() + start_of(i);
    const double weight = change.weight * c[i];
    for (int64_t j = 0; j <= i; ++j) {
      entries[j] = (scale * entries[j]) + (a[i] * b[j]) + (b[i] * a[j]) + (weight * c[j]);
    }
  }
}

Numbers Triangle::solve(Numbers vector) const {
  for (int64_t i = 0; i < std::ssize(vector); ++i) {
    vector[i] = (vector[i] - dot(row(i).first(i), vector)) / row(i)[i];
  }
  return vector;
}

Numbers Triangle::solve_transposed(Numbers vector) const {
  for (int64_t i = std::ssize(vector) - 1; i >= 0; --i) {
    vector[i] /= row(i)[i];
    add_multiple(vector.data(), -vector[i], row(i).first(i));
  }
  return vector;
}

}  // namespace torchqn::detail
