#include "model/basis/basis.h"

#include <ATen/ops/empty.h>
#include <ATen/ops/linalg_solve_triangular.h>

#include <algorithm>

#include "ops/full_precision.h"
#include "ops/ops.h"
#include "vectors/layout.h"

namespace torchqn::detail {
namespace {

/// The part of a vector outside the basis is found as a difference of squares, which is good to
/// about 1e-15 of the whole. This leaves it two digits.
constexpr double kLeastOutside = 1e-13;

/// Extends a Cholesky factor by a row of unit length, given its products with all rows. Returns
/// its length beside the others, or 0 if it is nearly in their span and is left out.
double extend_factor(Triangle& factor, std::span<const double> products) {
  constexpr double kLeastSquares = 0.01;
  Numbers row = factor.solve({products.begin(), products.end() - 1});
  const double squares = products.back() - dot(row, row);
  if (!(squares > kLeastSquares && std::isfinite(squares))) {
    return 0;
  }
  row.push_back(std::sqrt(squares));
  factor.push(row);
  return row.back();
}

/// The factor of as many of the first rows as are independent.
Triangle factor_of(const Triangle& gram) {
  Triangle factor;
  while (factor.order() < gram.order() && extend_factor(factor, gram.row(factor.order())) > 0) {
  }
  return factor;
}

Numbers with_first(double first, Numbers others) {
  others.insert(others.begin(), first);
  return others;
}

Numbers with_last(Numbers others, double last) {
  others.push_back(last);
  return others;
}

}  // namespace

Tensor to_tensor(const Triangle& triangle) {
  const int64_t order = triangle.order();
  Tensor matrix = at::empty({order, order}, at::kDouble);
  auto* entries = matrix.mutable_data_ptr<double>();
  for (int64_t i = 0; i < order; ++i) {
    for (int64_t j = 0; j <= i; ++j) {
      entries[(i * order) + j] = entries[(j * order) + i] = triangle.row(i)[j];
    }
  }
  return matrix;
}

Triangle to_triangle(const Tensor& matrix) {
  Triangle triangle;
  const int64_t order = matrix.defined() ? matrix.size(0) : 0;
  const Numbers entries = order > 0 ? host_values(matrix) : Numbers();
  for (int64_t i = 0; i < order; ++i) {
    triangle.push(std::span(entries).subspan(i * order, i + 1));
  }
  return triangle;
}

void Basis::reset(int64_t most, at::ScalarType dtype) {
  rows_.reset(most, dtype);
  gram_ = factor_ = {};
  has_pending_ = false;
}

Basis::Reading Basis::read(const Tensor& vector, double squares) const {
  const ops::Float64Sums float64_sums;
  const TensorList rows = rows_.first(size());
  const int64_t settled = gram_.order();
  if (!has_pending_) {
    return {.projection = {.products = space_.dots(rows, vector).column(0, settled),
                           .squares = squares},
            .of_pending = {}};
  }
  const Products products = space_.dots(rows, {vector, rows.back().to(space_.dtype())});
  return {.projection = {.products = products.column(0, settled), .squares = squares},
          .with_pending = products.at(settled, 0),
          .of_pending = products.column(1, size())};
}

bool Basis::are_alike(const Projection& a, const Projection& b) const {
  constexpr double kRoundings = 16;
  const double share = kRoundings * epsilon_of(space_.dtype());
  const double error = share * std::sqrt(a.squares);
  return std::abs(a.squares - b.squares) <= 2 * share * a.squares &&
         std::ranges::equal(a.products, b.products,
                            [&](double p, double q) { return std::abs(p - q) <= error; });
}

double Basis::confirm_pending_row(Reading& reading) {
  if (!std::exchange(has_pending_, false)) {
    return 1;
  }
  const double length = extend_factor(factor_, reading.of_pending);
  if (length > 0) {
    gram_.push(reading.of_pending);
    reading.projection.products.push_back(reading.with_pending);
  }
  return length;
}

Numbers Basis::coordinates(const Projection& projection) const {
  Numbers inside = factor_.solve(projection.products);
  const double outside = projection.squares - dot(inside, inside);
  const bool has_room = std::ssize(inside) < std::min(rows_.most(), space_.shape().whole_size);
  return has_room && outside > kLeastOutside * projection.squares
             ? with_last(std::move(inside), std::sqrt(outside))
             : inside;
}

Tensor Basis::expand(Tensor& out, Numbers point, const Tensor& vector,
                     const Projection& projection) {
  const ops::Float64Sums float64_sums;
  const int64_t count = std::ssize(projection.products);
  if (std::ssize(point) == count) {
    return space_.combine(out, vector, rows_.first(count),
                          with_first(0, factor_.solve_transposed(std::move(point))));
  }
  // The last direction is (vector - Z'u) / outside, for the vector's other coordinates u. It is
  // taken from the vector and not from its row, so the bits are the same once that is stored.
  Numbers inside = coordinates(projection);
  const double outside = inside.back();
  const double share = point.back() / outside;
  inside.pop_back();
  point.pop_back();
  for (int64_t i = 0; i < count; ++i) {
    point[i] -= share * inside[i];
    inside[i] /= -outside;
  }
  Numbers weights = with_first(share, factor_.solve_transposed(std::move(point)));
  if (has_pending_) {
    return space_.combine(out, vector, rows_.first(count), weights);
  }
  std::ranges::copy(with_first(1 / outside, factor_.solve_transposed(std::move(inside))),
                    std::back_inserter(weights));
  const Tensor row = rows_.at(count);
  Tensor result =
      ops::extend(space_.allocated(out), row, vector, rows_.first(count), host_tensor(weights));
  has_pending_ = true;
  return result;
}

void Basis::apply(Tensor& out, const Tensor& vector, double scale,
                  const std::function<Numbers(const Numbers&)>& change) const {
  const ops::Float64Sums float64_sums;
  const Reading reading = read(vector, 0);
  Triangle factor = factor_;
  Numbers products = reading.projection.products;
  if (has_pending_ && extend_factor(factor, reading.of_pending) > 0) {
    products.push_back(reading.with_pending);
  }
  Numbers inside = factor.solve(std::move(products));
  inside.resize(size());
  Numbers point = change(inside);
  point.resize(factor.order());
  space_.combine(out, vector, rows_.first(factor.order()),
                 with_first(scale, factor.solve_transposed(std::move(point))));
}

Basis::Projection Basis::rotate(const Tensor& kept, const Tensor& vector, double squares) {
  const ops::Float64Sums float64_sums;
  // The products of the new rows are measured, so taking a pending row as exact costs nothing.
  if (std::exchange(has_pending_, false)) {
    factor_.push(with_last(Numbers(factor_.order()), 1));
  }
  const int64_t count = kept.size(0);
  const Tensor mixing = at::linalg_solve_triangular(to_tensor(factor_).tril_(), kept,
                                                    /*upper=*/false, /*left=*/false);
  Products with_vector;
  const Tensor gram = at::empty({count, count}, at::kDouble);
  Readback readback = space_.readback();
  readback.add(rows_.mix(mixing), gram.mutable_data_ptr<double>(), Merge::Sum);
  with_vector.request(readback, ops::dots(rows_.first(count), vector));
  readback.fetch();
  gram_ = to_triangle(gram);
  factor_ = factor_of(gram_);
  gram_.truncate(factor_.order());
  return {.products = with_vector.column(0, size()), .squares = squares};
}

int64_t Basis::transfer(StateArchive& archive, Projection& projection) {
  // One row more is only ever held within an iteration.
  const int64_t capacity = rows_.most() - 1;
  int64_t used = size();
  archive.integer("basis_size", used, capacity);
  archive.flag("has_pending_row", has_pending_);
  TORCHQN_CHECK_STATE(used > 0 || !has_pending_, "it has 'has_pending_row', and no row");
  const auto all_rows = static_cast<double>(capacity);
  const auto row_bytes =
      static_cast<double>(space_.shape().whole_size * c10::elementSize(rows_.dtype()));
  const int64_t slots = archive.slots("basis_slots", used, capacity,
                                      all_rows * (row_bytes + (2 * all_rows * sizeof(double))));

  const int64_t settled = used - (has_pending_ ? 1 : 0);
  Triangle bordered = gram_;
  bordered.push(with_last(projection.products, projection.squares));
  Tensor gram = to_tensor(bordered);
  archive.matrix("gram", gram, settled + 1, slots + 1);
  archive.rows("basis", [&](int64_t row) { return rows_.at(row); }, used, slots, rows_.dtype());
  if (!archive.is_loading()) {
    return slots;
  }
  gram_ = to_triangle(gram);
  const std::span<const double> border = gram_.row(settled);
  projection = {.products = {border.begin(), border.end() - 1}, .squares = border.back()};
  gram_.truncate(settled);
  factor_ = factor_of(gram_);
  TORCHQN_CHECK_STATE(
      factor_.order() == settled && (!has_pending_ || std::ssize(coordinates(projection)) == used),
      "'gram' is not that of a basis");
  return slots;
}

}  // namespace torchqn::detail
