#include "model/compact/history.h"

#include <ATen/ops/empty.h>
#include <ATen/ops/sub.h>

#include <numeric>

#include "ops/ops.h"
#include "ops/portable/row_matrices.h"

namespace torchqn::detail {
namespace {

/// The Gram matrix of some of the rows, from the products of all.
template <class At>
Gram gram_of(const std::vector<int64_t>& rows, const At& product) {
  Gram gram;
  for (size_t j = 0; j < rows.size(); ++j) {
    std::vector<double> column(j + 1);
    for (size_t i = 0; i <= j; ++i) {
      column[i] = product(rows[i], rows[j]);
    }
    gram.push(std::move(column));
  }
  return gram;
}

std::vector<int64_t> first_rows(int64_t count) {
  std::vector<int64_t> rows(count);
  std::iota(rows.begin(), rows.end(), 0);
  return rows;
}

}  // namespace

Tensor to_tensor(const Gram& gram) {
  Tensor matrix = at::empty({gram.rows(), gram.rows()}, at::kDouble);
  auto* entry = matrix.mutable_data_ptr<double>();
  for (int64_t i = 0; i < gram.rows(); ++i) {
    for (int64_t j = 0; j < gram.rows(); ++j) {
      *entry++ = gram.at(i, j);
    }
  }
  return matrix;
}

Gram to_gram(const Tensor& matrix) {
  if (!matrix.defined()) {
    return {};
  }
  const int64_t order = matrix.size(0);
  const std::vector<double> entries = host_values(matrix);
  return gram_of(first_rows(order), [&](int64_t i, int64_t j) { return entries[(i * order) + j]; });
}

History::History(const VectorSpace& space)
    : space_(space), is_in_blocks_(ops::wants_matrices(space.device())), blocks_(space) {}

void History::configure(Config config) {
  const int64_t old_capacity = capacity();
  const at::ScalarType old_dtype = dtype();
  config.dtype = space_.history_dtype(config.dtype);
  config_ = config;
  if (dtype() != old_dtype) {
    clear();
    spare_s_ = spare_y_ = Tensor();
  }
  while (pairs() > config_.capacity) {
    drop_oldest();
  }
  if (dtype() != old_dtype || capacity() != old_capacity) {
    start_ring_anew();
  }
}

void History::start_ring_anew() {
  start_ = 0;
  blocks_.reset(2 * (capacity() + 1), dtype());
  for (int64_t row = 0; is_in_blocks_ && row < std::ssize(rows_); ++row) {
    rows_[row] = new_row(row).copy_(rows_[row]);
  }
}

Tensor History::new_row(int64_t row) {
  return is_in_blocks_ ? blocks_.at(((2 * start_) + row) % blocks_.most())
                       : space_.new_vector(dtype());
}

void History::touch() {
  ++version_;
  gradient_id_ = 0;
}

void History::clear() {
  rows_.clear();
  start_ = 0;
  gram_.clear();
  gram_is_complete_ = true;
  touch();
}

void History::drop_oldest() {
  rows_.erase(rows_.begin(), rows_.begin() + 2);
  gram_.drop_oldest_pair();
  start_ = (start_ + 1) % (capacity() + 1);
  touch();
}

Products History::all_products() const {
  if (!is_narrow()) {
    return space_.dots(rows_, rows_);
  }
  const int64_t count = std::ssize(rows_);
  const Tensor result = at::empty({count, count}, space_.wide_options());
  for (int64_t j = 0; j < count; ++j) {
    result.narrow(1, j, 1).copy_(ops::dots(rows_, rows_[j].to(space_.dtype())));
  }
  return space_.products(result);
}

Gram History::complete_gram() const {
  if (gram_is_complete_) {
    return gram_;
  }
  const Products products = all_products();
  return gram_of(first_rows(gram_.rows()), [&](int64_t i, int64_t j) { return products.at(i, j); });
}

// The portable operators read the history once for each vector. But its products with y are those
// with the new gradient less those with the old (Byrd, Nocedal and Schnabel 1994).
Products History::products_by_difference(Pair& pair, TensorList old_rows) {
  const Point& next = pair.next;
  at::sub_out(spare_s_, next.x, pair.s);
  at::sub_out(spare_y_, next.gradient, pair.y);
  std::vector<Tensor> rows = old_rows.vec();
  rows.insert(rows.end(), {spare_s_, spare_y_});
  Products with_gradient;
  Summary of_y;
  Readback readback = space_.readback();
  with_gradient.request(readback, ops::dots(rows, next.gradient));
  of_y.request(readback, ops::summary(spare_y_, spare_s_));
  readback.fetch();

  std::vector<double> with_y(gradient_products_.end() - std::ssize(old_rows),
                             gradient_products_.end());
  for (int64_t row = 0; row < std::ssize(with_y); ++row) {
    with_y[row] = with_gradient.at(row, 0) - with_y[row];
  }
  // Unless the gradient has hardly changed, and the difference would lose digits.
  constexpr double kLeastChange = 0.03;
  if (!(of_y.norm() >= kLeastChange * next.summary.norm())) {
    with_y = space_.dots(old_rows, spare_y_).column(0, std::ssize(old_rows));
  }
  with_y.insert(with_y.end(), {of_y.dot(), of_y.squares()});
  std::vector<double> values;
  for (int64_t row = 0; row < std::ssize(rows); ++row) {
    values.insert(values.end(), {with_gradient.at(row, 0), with_y[row]});
  }
  return {std::move(values), 2};
}

void History::complete() {
  if (config_.is_complete && !gram_is_complete_) {
    gram_ = complete_gram();
    gram_is_complete_ = true;
  }
}

History::Candidate History::examine(Pair& pair, Against against) {
  complete();
  if (is_in_blocks_ || (is_narrow() && !spare_s_.defined())) {
    spare_s_ = new_row(Gram::s(pairs()));
    spare_y_ = new_row(Gram::y(pairs()));
  }
  const int64_t count = against == Against::All ? gram_.rows() : remaining_rows();
  const TensorList old_rows = rows().slice(gram_.rows() - count);
  const Tensor& gradient = pair.next.gradient;
  const bool is_unsubtracted = std::exchange(pair.is_unsubtracted, false);
  Candidate candidate = {.products = {}, .rows = count};
  if (is_unsubtracted && is_in_blocks_ && !is_narrow() && !config_.is_complete && pairs() > 0 &&
      pair.start_id != 0 && gradient_id_ == pair.start_id) {
    candidate.products = products_by_difference(pair, old_rows);
  } else if (is_unsubtracted) {
    const auto copy = [&](const Tensor& spare) {
      return copies_pairs() ? ops::OptionalTensor(spare) : std::nullopt;
    };
    candidate.products =
        space_.products(ops::store_pair(pair.s, pair.y, pair.next.x, gradient, old_rows,
                                        config_.is_complete, copy(spare_s_), copy(spare_y_)));
  } else {
    std::vector<Tensor> rows = old_rows.vec();
    if (copies_pairs()) {
      pair.s.copy_(spare_s_.copy_(pair.s));
      pair.y.copy_(spare_y_.copy_(pair.y));
    }
    rows.insert(rows.end(), {examined_s(pair), copies_pairs() ? spare_y_ : pair.y});
    candidate.products = config_.is_complete ? space_.dots(rows, {gradient, pair.y, pair.s})
                                             : space_.dots(rows, {gradient, pair.y});
  }
  if (count == gram_.rows()) {
    remember(pair.next, candidate.products.column(Candidate::kWithGradient, count));
  }
  return candidate;
}

void History::push(Pair& pair, const Candidate& candidate) {
  const int64_t remaining = remaining_rows();
  Tensor& s = copies_pairs() ? spare_s_ : pair.s;
  Tensor& y = copies_pairs() ? spare_y_ : pair.y;
  rows_.push_back(std::exchange(s, Tensor()));
  rows_.push_back(std::exchange(y, Tensor()));
  if (pairs() == capacity()) {
    s = rows_[0];
    y = rows_[1];
    drop_oldest();
  }

  // The products with the remaining rows, and with the first `own` vectors of the pair.
  const auto column = [&](int64_t vector, int64_t own) {
    std::vector<double> values = candidate.products.column(vector, candidate.rows + own);
    values.erase(values.begin(), values.end() - remaining - own);
    return values;
  };
  gram_is_complete_ = gram_is_complete_ && config_.is_complete;
  gram_.push(config_.is_complete ? column(Candidate::kWithS, 1)
                                 : std::vector<double>(remaining + 1));
  gram_.push(column(Candidate::kWithY, 2));
  touch();
  remember(pair.next, column(Candidate::kWithGradient, 2));
}

void History::remember(const Point& point, std::vector<double> products) {
  gradient_products_ = std::move(products);
  gradient_id_ = point.id;
}

const std::vector<double>& History::products_with(const Point& point) {
  if (gradient_id_ != point.id) {
    remember(point, products_with(point.gradient));
  }
  return gradient_products_;
}

std::vector<double> History::products_with(const Tensor& vector) const {
  return space_.dots(rows_, vector).column(0, gram_.rows());
}

int64_t History::refill(const SampleStore::Fill& fill, const Keep& keep) {
  std::vector<Tensor> s(config_.capacity);
  std::vector<Tensor> y(config_.capacity);
  for (int64_t pair = 0; pair < pairs(); ++pair) {
    s[pair] = rows_[Gram::s(pair)];
    y[pair] = rows_[Gram::y(pair)];
  }
  clear();
  for (int64_t pair = 0; is_in_blocks_ && pair < capacity(); ++pair) {
    s[pair] = new_row(Gram::s(pair));
    y[pair] = new_row(Gram::y(pair));
  }
  const int64_t filled = fill(s, y);

  std::vector<Tensor> all;
  for (int64_t pair = 0; pair < filled; ++pair) {
    all.insert(all.end(), {s[pair], y[pair]});
  }
  const Products products = space_.dots(all, all);
  std::vector<int64_t> kept;
  for (int64_t i = 0; i < std::ssize(all); i += 2) {
    if (keep(products.at(i, i), products.at(i, i + 1), products.at(i + 1, i + 1))) {
      kept.insert(kept.end(), {i, i + 1});
      rows_.insert(rows_.end(), {all[i], all[i + 1]});
    }
  }
  for (int64_t row = 0; is_in_blocks_ && row < std::ssize(rows_); ++row) {
    rows_[row] = all[row].copy_(rows_[row]);
  }
  gram_ = gram_of(kept, [&](int64_t i, int64_t j) { return products.at(i, j); });
  return filled - pairs();
}

int64_t History::transfer(StateArchive& archive) {
  int64_t used = pairs();
  archive.integer("pairs", used, config_.capacity);
  const auto all_rows = static_cast<double>(2 * config_.capacity);
  const auto row_bytes = static_cast<double>(space_.shape().whole_size * c10::elementSize(dtype()));
  const int64_t slots = archive.slots("history_slots", used, config_.capacity,
                                      all_rows * (row_bytes + (all_rows * sizeof(double))));
  archive.integer("history_start", start_, capacity());
  Tensor gram = to_tensor(gram_);
  archive.matrix("gram", gram, 2 * used, 2 * slots);
  archive.flag("gram_is_complete", gram_is_complete_);
  rows_.resize(2 * used);
  const auto row = [&](int64_t index) {
    return archive.is_loading() ? rows_[index] = new_row(index) : rows_[index];
  };
  archive.rows("s", [&](int64_t pair) { return row(Gram::s(pair)); }, used, slots, dtype());
  archive.rows("y", [&](int64_t pair) { return row(Gram::y(pair)); }, used, slots, dtype());
  if (archive.is_loading() && used > 0) {
    gram_ = to_gram(gram);
    for (int64_t i = 0; i < 2 * used; ++i) {
      TORCHQN_CHECK_STATE(gram_.at(i, i) >= 0, "'gram' has a negative squared norm");
    }
  }
  return slots;
}

}  // namespace torchqn::detail
