#include "model/compact/compact_bfgs.h"

#include <ATen/ops/eye.h>
#include <ATen/ops/linalg_eigvalsh.h>
#include <ATen/record_function.h>

#include <numeric>

#include "model/bounds/bounded_direction.h"
#include "model/subspace.h"

namespace torchqn::detail {

void CompactBFGS::configure(Config config) {
  const uint64_t version = history().version();
  history().configure(
      {.capacity = config.history_size,
       .dtype = config.history_dtype,
       .is_complete = config.damping || config.needs_complete_gram || config.has_bounds});
  if (config.has_bounds != config_.has_bounds || history().version() != version) {
    free_ = {};
  }
  config_ = config;
}

void CompactBFGS::reset() {
  CompactModel::reset();
  free_.forget_pairs();
}

double CompactBFGS::gamma() const {
  if (!config_.initial_scaling || is_empty()) {
    return 1;
  }
  const int64_t newest = history().pairs() - 1;
  const double* column = history().gram().column(Gram::y(newest));
  return column[Gram::s(newest)] / column[Gram::y(newest)];
}

Direction CompactBFGS::direction(Workspace& workspace, const Point& origin) {
  RECORD_USER_SCOPE("torchqn::direction");
  if (is_empty()) {
    return Model::direction(workspace, origin);
  }
  if (workspace.objective.box() != nullptr) {
    history().complete();
    return bounded_direction(workspace, origin, history(), free_, gamma());
  }
  std::vector<double> weights = coefficients(history().products_with(origin));
  for (double& weight : weights) {
    weight = -weight;
  }
  const VectorSpace& space = workspace.space;
  const Tensor result =
      space.combine(workspace.direction, origin.gradient, history().rows(), weights);
  return {.summary = space.summary(result), .length = Length::Newton};
}

// Powell (1978): mix y with Bs until s'y is at least a fifth of s'Bs.
bool CompactBFGS::damp(Pair& pair, const History::Candidate& candidate) {
  constexpr double kLeastShare = 0.2;
  // Before the first pair, B = I says nothing of the scale of the loss, and y is all there is.
  const bool is_unscaled = is_empty() && config_.initial_scaling;
  const double start = is_unscaled ? std::sqrt(candidate.ss() / candidate.yy()) : gamma();
  if (is_unscaled && candidate.sy() > 0) {
    return false;
  }
  const std::vector<double> with_s =
      candidate.products.column(History::Candidate::kWithS, candidate.rows);
  const auto bs = bfgs_coefficients(history().gram(), start, with_s);
  if (!bs) {
    return false;
  }
  const double sbs = std::inner_product(with_s.begin(), with_s.end(), bs->begin() + 1,
                                        bs->front() * candidate.ss());
  if (!(sbs > 0 && candidate.sy() < kLeastShare * sbs)) {
    return false;
  }
  const double kept = (1 - kLeastShare) * sbs / (sbs - candidate.sy());
  std::vector<Tensor> rows = {history().examined_s(pair)};
  rows.insert(rows.end(), history().rows().begin(), history().rows().end());
  std::vector<double> weights = {kept};
  for (const double weight : *bs) {
    weights.push_back((1 - kept) * weight);
  }
  history().space().combine(pair.y, pair.y, rows, weights);
  return true;
}

bool CompactBFGS::update(Workspace& /*workspace*/, Pair& pair) {
  using enum History::Against;
  History::Candidate candidate = history().examine(pair, config_.damping ? All : Remaining);
  if (config_.damping && damp(pair, candidate)) {
    candidate = history().examine(pair);
  }
  if (!has_curvature(candidate.sy(), candidate.yy(), candidate.sg())) {
    return false;
  }
  if (history().pairs() == history().capacity()) {
    free_.drop_oldest_pair();
  }
  history().push(pair, candidate);
  return true;
}

bool CompactBFGS::is_usable_sample(double ss, double sy, double yy) const {
  return has_curvature(sy, yy, 0) && sy > kCaution * std::sqrt(ss) * std::sqrt(yy);
}

void CompactBFGS::inverse_product(Tensor& out, const Tensor& vector) {
  history().space().combine(out, vector, history().rows(),
                            coefficients(history().products_with(vector)));
}

Spectrum CompactBFGS::spectrum() {
  if (is_empty()) {
    return Model::spectrum();
  }
  const Subspace subspace(to_tensor(history().complete_gram()));
  Tensor inverse = at::eye(subspace.dimension(), at::kDouble).mul_(gamma());
  for (int64_t pair = 0; pair < history().pairs(); ++pair) {
    const Tensor s = subspace.coordinates(Gram::s(pair));
    const Tensor y = subspace.coordinates(Gram::y(pair));
    const double rho = 1 / history().gram().at(Gram::s(pair), Gram::y(pair));
    inverse.addr_(s, inverse.t().mv(y), 1, -rho);
    inverse.addr_(inverse.mv(y).sub(s), s, 1, -rho);
  }
  std::vector<double> eigenvalues = host_values(at::linalg_eigvalsh(inverse));
  if (subspace.dimension() < history().space().shape().whole_size) {
    eigenvalues.push_back(gamma());
  }
  return spectrum_of(eigenvalues);
}

void CompactBFGS::transfer(StateArchive& archive) {
  const int64_t slots = history().transfer(archive);
  if (config_.has_bounds) {
    free_.transfer(archive, history().pairs(), slots);
  }
  const Gram& gram = history().gram();
  for (int64_t pair = 0; archive.is_loading() && pair < gram.pairs(); ++pair) {
    TORCHQN_CHECK_STATE(has_curvature(gram.at(Gram::s(pair), Gram::y(pair)),
                                      gram.at(Gram::y(pair), Gram::y(pair)), 0),
                        "'gram' gives pair ", pair, " no positive curvature");
  }
}

}  // namespace torchqn::detail
