#include "model/dense/dense_sr1.h"

#include <ATen/record_function.h>

#include "ops/ops.h"

namespace torchqn::detail {

const EigenModel& DenseSR1::decomposed() {
  if (!decomposed_) {
    decomposed_.emplace(matrix());
  }
  return *decomposed_;
}

Model::Proposal DenseSR1::minimize_within(Workspace& workspace, const Point& origin,
                                          double radius) {
  RECORD_USER_SCOPE("torchqn::direction");
  if (is_empty()) {
    return Model::minimize_within(workspace, origin, radius);
  }
  const EigenModel::Step step =
      decomposed().minimize_within(space().whole(origin.gradient), radius);
  return Proposal::read(space(), write_direction(workspace, origin, step.p, 1), step.curvature);
}

bool DenseSR1::update(Workspace& /*workspace*/, Pair& pair) {
  pair.subtract(space());
  const Tensor s = space().whole(pair.s);
  const Tensor y = space().whole(pair.y);
  decomposed_.reset();
  if (is_empty()) {
    const Products first = whole_dots({s, y}, {s, y});
    const double curvature = first_sr1_curvature(first.at(0, 0), first.at(1, 1));
    if (curvature == 0) {
      return false;
    }
    set_to_identity_times(curvature);
  }
  const Tensor r = y - ops::dense_product(matrix(), s);
  const Products products = whole_dots({r, s}, {r, s});
  const double rs = products.at(0, 1);
  if (!is_safe_sr1_update(rs, products.at(0, 0), products.at(1, 1))) {
    return false;
  }
  ops::dense_update(matrix(), 1, r, host_tensor({1 / rs}), s);
  return true;
}

void DenseSR1::inverse_product(Tensor& out, const Tensor& vector) {
  const Tensor whole = space().whole(vector);
  space().take_own(out, is_empty() ? whole : decomposed().solve(whole));
}

Spectrum DenseSR1::spectrum() {
  return is_empty() ? Model::spectrum() : spectrum_of(decomposed().inverse_eigenvalues());
}

}  // namespace torchqn::detail
