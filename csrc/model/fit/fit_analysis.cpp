// J'J would square the condition number, so all of this comes from the triangular factor R of J.
// With z the residuals in the basis of that factorisation, the minimum of |Rd + z|^2 + 2 q'd is at
//
//     d = -R^-1 s,     s = z + R^-T q,
//
// and lies s's below the present point. The squared length of row j of R^-1 is value j's variance,
// in units of the noise. Times the square of its column's length it is the variance inflation
// factor, which has no units and says how nearly the other values can undo this one.
#include "model/fit/fit_analysis.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/eye.h>
#include <ATen/ops/linalg_qr.h>
#include <ATen/ops/linalg_solve_triangular.h>

namespace torchqn::detail {

FitAnalysis::FitAnalysis(LinearFits fits, double epsilon)
    : fits_(std::move(fits)),
      factors_(fits_.triangles.slice(1, 0, -1).slice(2, 0, -1)),
      lengths_(factors_.norm(2, {1})) {
  const Tensor is_used = lengths_.logical_or(fits_.slopes) & ~fits_.is_held;
  factor(epsilon < 1 ? is_used & (host_tensor(fits_.epsilons) <= epsilon) : is_used);
  for (int64_t fit = 0; fit < lengths_.size(0); ++fit) {
    findings_.push_back(finding_of(fit, is_used, epsilon));
  }
}

void FitAnalysis::factor(const Tensor& is_chosen) {
  const int64_t size = lengths_.size(1);
  // Columns of length 1 keep every number below in range, whatever the units.
  const Tensor scales = (is_chosen / lengths_.clamp_min(std::numeric_limits<double>::min()))
                            .nan_to_num_(0)
                            .unsqueeze(1);
  Tensor factors = factors_ * scales;
  Tensor projected = fits_.triangles.slice(1, 0, size).slice(2, size);
  if (!is_chosen.all().item<bool>()) {
    // A row of its own keeps a value where it is.
    const Tensor holding =
        at::cat({(~is_chosen).to(at::kDouble).diag_embed(), at::zeros_like(projected)}, 2);
    const Tensor triangles =
        std::get<1>(at::linalg_qr(at::cat({at::cat({factors, projected}, 2), holding}, 1), "r"))
            .slice(1, 0, size);
    factors = triangles.slice(2, 0, size);
    projected = triangles.slice(2, size);
  }
  // A tiny pivot in the place of a zero shows which values are involved.
  const Tensor pivots = factors.diagonal(0, 1, 2);
  pivots.masked_fill_(pivots.logical_not(), 1e-100);
  roots_ = at::linalg_solve_triangular(factors, at::eye(size, factors.options()).unsqueeze(0),
                                       /*upper=*/true) *
           scales.mT();
  variances_ = roots_.square().sum(2);
  in_span_ = projected.baddbmm(roots_.mT(), fits_.slopes.unsqueeze(2));
}

FitAnalysis::Finding FitAnalysis::finding_of(int64_t fit, const Tensor& is_used,
                                             double epsilon) const {
  const auto row = [&](const Tensor& all) { return all.accessor<double, 2>()[fit]; };
  const auto x = row(fits_.points);
  const int64_t size = x.size(0);
  const double observations = fits_.observations.accessor<double, 1>()[fit];
  FitAssessment assessment = {.decrease = 0,
                              .rounding = 0,
                              .sum_of_squares = fits_.sums_of_squares.accessor<double, 1>()[fit],
                              .degrees_of_freedom = observations};
  Finding finding;
  std::optional<int64_t> unused_value;
  double most_lost = 1;
  double looseness = 0;
  double effects = 0;
  double model_squares = 0;
  for (int64_t j = 0; j < size; ++j) {
    const double length = row(lengths_)[j];
    const double effect = x[j] * length;
    effects += effect * effect;
    double image = 0;
    for (int64_t k = j; k < size; ++k) {
      image += factors_.accessor<double, 3>()[fit][j][k] * x[k];
    }
    model_squares += image * image;
    assessment.decrease += std::pow(in_span_.accessor<double, 3>()[fit][j][0], 2);
    if (fits_.is_held.accessor<bool, 2>()[fit][j]) {
      continue;
    }
    ++finding.free_values;
    if (!is_used.accessor<bool, 2>()[fit][j]) {
      unused_value = unused_value.value_or(j);
      continue;
    }
    --assessment.degrees_of_freedom;
    if (fits_.epsilons[j] <= epsilon) {
      const double variance = row(variances_)[j];
      assessment.rounding += std::pow(kRoundingsOfValue * fits_.epsilons[j] * effect, 2);
      looseness += looseness_of(variance, x[j]);
      // At 1, what the other columns leave of this one is as small as its own error.
      const double lost =
          std::sqrt(variance) * length *
          std::max(error_of_column(fits_.epsilons[j], size), 3 * fits_.column_error);
      if (lost >= most_lost || (!std::isfinite(lost) && !finding.undetermined_value)) {
        most_lost = lost;
        finding.undetermined_value = j;
      }
    }
  }
  if (!finding.undetermined_value && std::isfinite(assessment.decrease + assessment.rounding)) {
    finding.assessment = assessment;
  }
  finding.undetermined_value = unused_value ? unused_value : finding.undetermined_value;
  finding.may_have_weak_direction =
      finding.undetermined_value || may_be_weak(looseness, observations, assessment.sum_of_squares);
  // Along a valley where the values cancel, the rank is lost when about half of the digits have
  // gone.
  const double least_share = std::sqrt(size == 0 ? 0 : std::ranges::min(fits_.epsilons));
  finding.is_cancelling =
      observations > static_cast<double>(size) &&
      std::max(model_squares, assessment.sum_of_squares) < least_share * effects &&
      (!finding.assessment || assessment.may_be_running_off());
  return finding;
}

Tensor FitAnalysis::steps() const { return roots_.bmm(in_span_).squeeze(2).neg_(); }

Tensor FitAnalysis::matrices() const {
  Tensor matrices = factors_.mT().bmm(factors_);
  matrices.diagonal(0, 1, 2).masked_fill_(fits_.is_held, INFINITY);
  return matrices;
}

Tensor FitAnalysis::inverses() const {
  Tensor inverses = roots_.bmm(roots_.mT());
  for (size_t fit = 0; fit < findings_.size(); ++fit) {
    if (findings_[fit].undetermined_value) {
      inverses[static_cast<int64_t>(fit)].fill_(NAN);
    }
  }
  return inverses;
}

}  // namespace torchqn::detail
