#include "model/basis/basis_broyden.h"

#include <ATen/ops/linalg_eigvalsh.h>
#include <ATen/record_function.h>

#include <algorithm>

#include "model/basis/compression.h"
#include "model/broyden_class.h"

namespace torchqn::detail {
namespace {

Numbers times(double factor, Numbers vector) {
  for (double& entry : vector) {
    entry *= factor;
  }
  return vector;
}

/// a + factor b
Numbers plus(Numbers a, double factor, const Numbers& b) {
  for (size_t i = 0; i < a.size(); ++i) {
    a[i] += factor * b[i];
  }
  return a;
}

}  // namespace

void BasisBroyden::configure(Config config) {
  const at::ScalarType dtype = space_.history_dtype(config.history_dtype);
  config_ = config;
  if (basis_.rows().most() != capacity() + 1 || basis_.rows().dtype() != dtype) {
    reset();
  }
}

void BasisBroyden::reset() {
  basis_.reset(capacity() + 1, space_.history_dtype(config_.history_dtype));
  inverse_ = {};
  outside_ = 1;
  gradient_ = {};
  gradient_id_ = 0;
  result_ = Tensor();
}

Numbers BasisBroyden::add_coordinates(Basis::Reading& reading,
                                      std::initializer_list<Numbers*> earlier) {
  const double length = basis_.confirm_pending_row(reading);
  inverse_.truncate(basis_.size());
  Numbers coordinates = basis_.coordinates(reading.projection);
  if (std::ssize(coordinates) > inverse_.order()) {
    Numbers border(coordinates.size());
    border.back() = outside_;
    inverse_.push(border);
  }
  for (Numbers* vector : earlier) {
    if (!vector->empty()) {
      vector->back() *= length;
    }
    vector->resize(coordinates.size());
  }
  return coordinates;
}

Numbers BasisBroyden::add_to_span(const Tensor& vector, double squares) {
  Basis::Reading reading = basis_.read(vector, squares);
  Numbers coordinates = add_coordinates(reading);
  if (std::ssize(coordinates) > basis_.size()) {
    basis_.expand(direction_, coordinates, vector, reading.projection);
    reading = basis_.read(vector, 0);
    coordinates = add_coordinates(reading);
  }
  return coordinates;
}

Direction BasisBroyden::direction(Workspace& workspace, const Point& origin) {
  RECORD_USER_SCOPE("torchqn::direction");
  if (is_empty()) {
    return Model::direction(workspace, origin);
  }
  // A new step evaluates its point again, and may find the same gradient or another. Another
  // processor, or sums in another order, round the same one differently. Taking that in would spend
  // a row on the rounding of the last row.
  if (origin.id != gradient_id_) {
    Basis::Reading reading = basis_.read(origin.gradient, origin.summary.squares());
    if (!basis_.are_alike(reading.projection, gradient_)) {
      const Numbers gradient = add_coordinates(reading);
      gradient_ = reading.projection;
      finish(origin, gradient, {});
    }
    gradient_id_ = origin.id;
  }
  if (!result_.defined()) {
    Numbers gradient = basis_.coordinates(gradient_);
    gradient.resize(basis_.size());
    write_direction(origin, gradient);
  }
  std::swap(workspace.direction, direction_);
  return {.summary = space_.summary(std::exchange(result_, Tensor())),
          .length = Length::Overshooting};
}

void BasisBroyden::write_direction(const Point& point, const Numbers& gradient) {
  result_ =
      basis_.expand(direction_, times(-1, inverse_.times(gradient)), point.gradient, gradient_);
}

void BasisBroyden::finish(const Point& point, const Numbers& gradient,
                          std::vector<Numbers> also_keep) {
  write_direction(point, gradient);
  gradient_id_ = point.id;
  if (basis_.size() > capacity()) {
    // Keeping more than half gained nothing, and takes more compressions. With these two the next
    // direction stays as it is.
    also_keep.insert(also_keep.begin(), {gradient, inverse_.times(gradient)});
    shrink(point, std::move(also_keep), std::max<int64_t>(2, config_.history_size));
  }
}

void BasisBroyden::shrink(const Point& point, std::vector<Numbers> essential, int64_t count) {
  RECORD_USER_SCOPE("torchqn::compression");
  // LAPACK would throw on a matrix that has overflowed.
  const Numbers ones(inverse_.order(), 1);
  if (!std::isfinite(dot(ones, inverse_.times(ones)))) {
    reset();
    return;
  }
  Compression compression = compress(space_, inverse_, outside_, std::move(essential), count);
  gradient_ = basis_.rotate(compression.kept, point.gradient, point.summary.squares());
  inverse_ = std::move(compression.inverse);
  inverse_.truncate(basis_.size());
  outside_ = compression.outside;
  result_ = Tensor();
}

bool BasisBroyden::update(Workspace& /*workspace*/, Pair& pair) {
  return pair.model_step && !is_empty() ? update_along_direction(pair, *pair.model_step)
                                        : update_from_vectors(pair);
}

bool BasisBroyden::update_along_direction(const Pair& pair, double step) {
  Numbers before = basis_.coordinates(gradient_);
  before.resize(basis_.size());
  Secant secant = {.s = times(-step, inverse_.times(before)), .y = {}, .sbs = {}};
  secant.sbs = -step * dot(secant.s, before);

  return update_at(pair.next, std::move(secant), std::move(before));
}

bool BasisBroyden::update_from_vectors(Pair& pair) {
  pair.subtract(space_);
  const Products products = space_.dots({pair.s, pair.y, pair.next.gradient}, {pair.s, pair.y});
  const double ss = products.at(0, 0);
  const double sy = products.at(0, 1);
  const double yy = products.at(1, 1);
  if (!has_curvature(sy, yy, products.at(2, 0)) || !std::isnormal(ss)) {
    return false;
  }
  // s, y and the gradient may take a row each.
  if (const int64_t room = capacity() - 2; basis_.size() > room && room > 0) {
    shrink(pair.next, {basis_.coordinates(gradient_)}, std::min(room, config_.history_size));
  } else if (basis_.size() > room) {
    reset();
  }
  Secant secant = {.s = {}, .y = {}, .sbs = pair.model_curvature};
  if (is_empty()) {
    outside_ = first_scale(config_.initial_scaling, sy / yy, /*is_self_scaled=*/true);
    secant.sbs = ss / outside_;
  }
  secant.s = add_to_span(pair.s, ss);
  secant.y = add_to_span(pair.y, yy);
  return update_at(pair.next, std::move(secant), {});
}

bool BasisBroyden::update_at(const Point& next, Secant secant, Numbers old_gradient) {
  Basis::Reading reading = basis_.read(next.gradient, next.summary.squares());
  const bool has_y = old_gradient.empty();
  const Numbers gradient = add_coordinates(reading, {&secant.s, has_y ? &secant.y : &old_gradient});
  gradient_ = std::move(reading.projection);
  if (!has_y) {
    secant.y = plus(gradient, -1, old_gradient);
  }
  const bool is_taken = apply(secant, gradient);
  finish(next, gradient, {std::move(secant.s), std::move(secant.y)});
  return is_taken;
}

// M+ = (M - My y'M / y'My + phi y'My v v') / tau + s s' / s'y, with v = s / s'y - My / y'My.
bool BasisBroyden::apply(const Secant& secant, const Numbers& gradient) {
  const Numbers my = inverse_.times(secant.y);
  const double sy = dot(secant.s, secant.y);
  const double ymy = dot(secant.y, my);
  if (!has_curvature(sy, dot(secant.y, secant.y), dot(secant.s, gradient)) || !(ymy > 0)) {
    return false;
  }
  const SelfScaled choice =
      secant.sbs ? self_scaled_broyden(*secant.sbs / sy, ymy / sy, space_.shape().whole_size)
                 : SelfScaled{.phi = 1, .tau = 1};
  const double scale = 1 / limit_overestimate(choice.tau, ymy / sy);
  const double weight = choice.phi * ymy * scale;
  if (!std::isnormal(scale * outside_) || !std::isfinite(weight) || !std::isfinite(scale / ymy)) {
    return false;
  }
  // s s' / s'y - My y'M / (tau y'My) is a difference of two squares.
  const double of_my = std::sqrt(scale / ymy / 2);
  const Numbers unit = times(1 / std::sqrt(2 * sy), secant.s);
  inverse_.update({.scale = scale,
                   .a = plus(unit, of_my, my),
                   .b = plus(unit, -of_my, my),
                   .c = plus(times(1 / sy, secant.s), -1 / ymy, my),
                   .weight = weight});
  outside_ *= scale;
  return true;
}

void BasisBroyden::inverse_product(Tensor& out, const Tensor& vector) {
  basis_.apply(out, vector, outside_, [&](const Numbers& inside) {
    return plus(inverse_.times(inside), -outside_, inside);
  });
}

Spectrum BasisBroyden::spectrum() {
  Numbers eigenvalues =
      is_empty() ? Numbers() : host_values(at::linalg_eigvalsh(to_tensor(inverse_)));
  if (is_empty() || basis_.size() < space_.shape().whole_size) {
    eigenvalues.push_back(outside_);
  }
  return spectrum_of(eigenvalues);
}

void BasisBroyden::transfer(StateArchive& archive) {
  const int64_t slots = basis_.transfer(archive, gradient_);
  Tensor matrix = to_tensor(inverse_);
  archive.matrix("matrix", matrix, basis_.size(), slots);
  archive.real("outside", outside_, 0);
  if (archive.is_loading()) {
    inverse_ = to_triangle(matrix);
    TORCHQN_CHECK_STATE(outside_ > 0, "'outside' must be above 0");
  }
}

}  // namespace torchqn::detail
