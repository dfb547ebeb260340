#include "model/compact/compact_sr1.h"

#include <ATen/ops/eye.h>
#include <ATen/ops/zeros.h>
#include <ATen/record_function.h>

namespace torchqn::detail {

void CompactSR1::configure(Config config) {
  history().configure({.capacity = config.history_size});
  if (std::exchange(stays_in_samples_, config.stays_in_samples) != config.stays_in_samples) {
    cached_.reset();
  }
}

bool CompactSR1::is_usable_sample(double ss, double /*sy*/, double yy) const {
  return first_sr1_curvature(ss, yy) > 0;
}

double CompactSR1::outer_curvature() const {
  const Gram& gram = history().gram();
  const int64_t s = Gram::s(gram.pairs() - 1);
  const int64_t y = Gram::y(gram.pairs() - 1);
  return first_sr1_curvature(gram.at(s, s), gram.at(y, y));
}

CompactSR1::Reduced CompactSR1::reduce(const std::vector<double>& products, double squares) const {
  const Gram& gram = history().gram();
  const Tensor bordered = at::zeros({gram.rows() + 1, gram.rows() + 1}, at::kDouble);
  bordered.slice(0, 1).slice(1, 1).copy_(to_tensor(gram));
  bordered[0][0].fill_(squares);
  bordered.select(1, 0).slice(0, 1).copy_(bordered[0].slice(0, 1).copy_(host_tensor(products)));
  if (stays_in_samples_) {
    return reduce_to_samples(bordered);
  }
  Subspace subspace(bordered);

  const Tensor hessian = at::eye(subspace.dimension(), at::kDouble).mul_(outer_curvature());
  int64_t skipped = 0;
  bool is_safe = false;
  for (int64_t pair = 0; pair < gram.pairs(); ++pair) {
    const Tensor s = subspace.coordinates(1 + Gram::s(pair));
    const Tensor r = subspace.coordinates(1 + Gram::y(pair)).addmv(hessian, s, 1, -1);
    const auto rs = r.dot(s).item<double>();
    is_safe =
        is_safe_sr1_update(rs, r.dot(r).item<double>(), gram.at(Gram::s(pair), Gram::s(pair)));
    if (is_safe) {
      hessian.addr_(r, r, 1, 1 / rs);
    } else {
      ++skipped;
    }
  }
  return {.subspace = std::move(subspace),
          .model = EigenModel(hessian),
          .skipped = skipped,
          .skipped_newest = !is_safe};
}

CompactSR1::Reduced CompactSR1::reduce_to_samples(const Tensor& bordered) const {
  const auto every_other = [](const Tensor& matrix, int64_t dimension, int64_t first) {
    return matrix.slice(dimension, 1 + first, std::nullopt, 2);
  };
  const Tensor with_s = every_other(bordered, 0, Gram::s(0));
  const Tensor sy = every_other(with_s, 1, Gram::y(0));
  const Tensor excess =
      ((sy + sy.t()) / 2).sub_(every_other(with_s, 1, Gram::s(0)), outer_curvature());
  every_other(bordered, 0, Gram::y(0)).zero_();
  every_other(bordered, 1, Gram::y(0)).zero_();
  Subspace subspace(bordered);
  const Tensor dual = every_other(subspace.coordinates(), 0, Gram::s(0)).pinverse();
  const Tensor hessian = dual.mm(excess).mm(dual.t());
  hessian.diagonal().add_(outer_curvature());
  return {.subspace = std::move(subspace),
          .model = EigenModel(hessian),
          .skipped = 0,
          .skipped_newest = false};
}

const CompactSR1::Reduced& CompactSR1::reduced_at(const Point& point) {
  const std::pair key = {history().version(), point.id};
  if (!cached_ || cached_for_ != key) {
    cached_ = reduce(history().products_with(point), point.summary.squares());
    cached_for_ = key;
  }
  return *cached_;
}

Tensor CompactSR1::expand(Tensor& out, const Tensor& vector, const Reduced& reduced,
                          const Tensor& coordinates) {
  return history().space().combine(out, vector, history().rows(),
                                   reduced.subspace.coefficients(coordinates));
}

Model::Proposal CompactSR1::minimize_within(Workspace& workspace, const Point& origin,
                                            double radius) {
  RECORD_USER_SCOPE("torchqn::direction");
  if (is_empty()) {
    return Model::minimize_within(workspace, origin, radius);
  }
  const Reduced& reduced = reduced_at(origin);
  const EigenModel::Step step =
      reduced.model.minimize_within(reduced.subspace.coordinates(0), radius);
  return Proposal::read(workspace.space,
                        expand(workspace.direction, origin.gradient, reduced, step.p),
                        step.curvature);
}

bool CompactSR1::update(Workspace& /*workspace*/, Pair& pair) {
  const History::Candidate candidate = history().examine(pair);
  if (!is_usable_sample(candidate.ss(), candidate.sy(), candidate.yy())) {
    return false;
  }
  history().push(pair, candidate);
  return !reduced_at(pair.next).skipped_newest;
}

int64_t CompactSR1::resample(const Point& origin, const Fill& fill) {
  const int64_t unusable = CompactModel::resample(origin, fill);
  return unusable + (is_empty() ? 0 : reduced_at(origin).skipped);
}

void CompactSR1::inverse_product(Tensor& out, const Tensor& vector) {
  const double squares = history().space().dots(vector, vector).at(0, 0);
  if (is_empty() || !std::isfinite(squares)) {
    Model::inverse_product(out, vector);
    return;
  }
  const Reduced reduced = reduce(history().products_with(vector), squares);
  expand(out, vector, reduced, reduced.model.solve(reduced.subspace.coordinates(0)));
}

Spectrum CompactSR1::spectrum() {
  if (is_empty()) {
    return Model::spectrum();
  }
  const Reduced reduced = reduce(std::vector<double>(history().gram().rows()), 0);
  std::vector<double> eigenvalues = reduced.model.inverse_eigenvalues();
  if (reduced.subspace.dimension() < history().space().shape().whole_size) {
    eigenvalues.push_back(1 / outer_curvature());
  }
  return spectrum_of(eigenvalues);
}

}  // namespace torchqn::detail
