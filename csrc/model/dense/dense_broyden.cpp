#include "model/dense/dense_broyden.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/linalg_eigvalsh.h>
#include <ATen/record_function.h>

#include <algorithm>

#include "model/broyden_class.h"
#include "ops/ops.h"

namespace torchqn::detail {

void DenseBroyden::configure(Config config) {
  check_size(config.max_bytes, 1, config.alternative);
  config_ = config;
}

Direction DenseBroyden::direction(Workspace& workspace, const Point& origin) {
  RECORD_USER_SCOPE("torchqn::direction");
  if (is_empty()) {
    return Model::direction(workspace, origin);
  }
  if (product_id_ != origin.id) {
    product_ = ops::dense_product(matrix(), space().whole(origin.gradient));
    product_id_ = origin.id;
  }
  return {.summary = space().summary(write_direction(workspace, origin, product_, -1)),
          .length = Length::Overshooting};
}

// H+ = (H - Hy y'H / y'Hy + phi y'Hy v v') / tau + s s' / s'y, with v = s / s'y - Hy / y'Hy.
DenseBroyden::Change DenseBroyden::broyden_change(const Secant& secant) const {
  SelfScaled choice = {.phi = config_.update == Update::DFP ? 0.0 : 1.0, .tau = 1};
  choice.phi = config_.update == Update::Broyden ? config_.phi : choice.phi;
  if (secant.sbs && config_.scaling == Scaling::Matrix) {
    choice.tau = std::min(1.0, secant.sy / *secant.sbs);
  } else if (secant.sbs && config_.scaling == Scaling::MatrixAndPhi) {
    choice = self_scaled_broyden(*secant.sbs / secant.sy, secant.yhy / secant.sy, size());
  } else if (secant.sbs && config_.shrinks) {
    // BFGS is slow to enlarge a matrix, so the shrinking is undone as soon as the steps allow.
    choice.tau = std::clamp(secant.sy / *secant.sbs, 1 / shrinkage_, 1.0);
  }
  if (config_.shrinks || config_.scaling != Scaling::None) {
    choice.tau = limit_overestimate(choice.tau, secant.yhy / secant.sy);
  }
  return {.scale = 1 / choice.tau,
          .terms = {secant.hy, (secant.s / secant.sy).sub_(secant.hy, 1 / secant.yhy), secant.s},
          .weights = {-1 / (secant.yhy * choice.tau), choice.phi * secant.yhy / choice.tau,
                      1 / secant.sy}};
}

// H+ = H + u m' + m u', where m = My / y'My and u = r - (y'r / 2) m for r = s - Hy. As a difference
// of two squares, of terms balanced to a similar length, it keeps H exactly symmetric.
DenseBroyden::Change DenseBroyden::greenstadt_change(const Secant& secant) const {
  const Tensor m =
      config_.update == Update::GreenstadtIdentity ? secant.y / secant.yy : secant.hy / secant.yhy;
  const Tensor u = (secant.s - secant.hy).sub_(m, (secant.sy - secant.yhy) / 2);
  const double balance = std::sqrt(secant.ss) * std::sqrt(secant.yy);
  return {.scale = 1,
          .terms = {u.add(m, balance), u.sub(m, balance)},
          .weights = {0.5 / balance, -0.5 / balance}};
}

bool DenseBroyden::update(Workspace& /*workspace*/, Pair& pair) {
  pair.subtract(space());
  const Tensor s = space().whole(pair.s);
  const Tensor y = space().whole(pair.y);
  const Tensor gradient = space().whole(pair.next.gradient);
  const Tensor hy = is_empty() ? y : ops::dense_product(matrix(), y);
  const Products products = whole_dots({s, y, hy, gradient}, {s, y});
  Secant secant = {.s = s,
                   .y = y,
                   .hy = hy,
                   .ss = products.at(0, 0),
                   .sy = products.at(0, 1),
                   .yy = products.at(1, 1),
                   .yhy = products.at(2, 1),
                   .sbs = pair.model_curvature};
  if (!has_curvature(secant.sy, secant.yy, products.at(3, 0))) {
    return false;
  }
  if (is_empty()) {
    const double scale = first_scale(config_.initial_scaling, secant.sy / secant.yy,
                                     config_.scaling != Scaling::None);
    set_to_identity_times(scale);
    shrinkage_ = 1;
    secant.hy = y * scale;
    secant.yhy *= scale;
    secant.sbs = secant.ss / scale;
  }
  product_id_ = 0;
  const bool is_greenstadt =
      config_.update == Update::GreenstadtIdentity || config_.update == Update::GreenstadtPrevious;
  const Change change = is_greenstadt ? greenstadt_change(secant) : broyden_change(secant);
  const bool is_sound =
      (secant.yhy > 0 || (is_greenstadt && secant.yhy < 0)) && std::isnormal(change.scale) &&
      std::ranges::all_of(change.weights, [](double weight) { return std::isfinite(weight); });
  if (is_sound) {
    product_ = ops::dense_update(matrix(), change.scale, change.terms, host_tensor(change.weights),
                                 gradient);
    product_id_ = pair.next.id;
    shrinkage_ = std::clamp(shrinkage_ / change.scale, 1.0, StateArchive::kLargest);
  }
  return is_sound;
}

void DenseBroyden::transfer(StateArchive& archive) {
  DenseModel::transfer(archive);
  if (config_.shrinks) {
    archive.real("shrinkage", shrinkage_, 1);
  }
}

void DenseBroyden::inverse_product(Tensor& out, const Tensor& vector) {
  const Tensor whole = space().whole(vector);
  space().take_own(out, is_empty() ? whole : ops::dense_product(matrix(), whole));
}

Spectrum DenseBroyden::spectrum() {
  return is_empty() ? Model::spectrum() : spectrum_of(host_values(at::linalg_eigvalsh(matrix())));
}

}  // namespace torchqn::detail
