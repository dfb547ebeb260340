#include "inference/fit_errors.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/full.h>

#include "ops/ops.h"
#include "residuals/jacobian/columns/general_passes.h"

namespace torchqn::detail {
namespace {

Tensor contiguous_if_any(const Tensor& tensor) {
  return tensor.defined() ? tensor.contiguous() : tensor;
}

bool is_far(const Tensor& steps, int64_t fit, const double* covariance) {
  bool is_found = false;
  for (int64_t j = 0; steps.defined() && j < steps.size(1); ++j) {
    is_found |= std::abs(steps.accessor<double, 2>()[fit][j]) >
                kNearEnoughForErrors * std::sqrt(covariance[j * (steps.size(1) + 1)]);
  }
  return is_found;
}

Tensor variances_by_slopes(const Tensor& values, const Leaves& leaves, const Tensor& covariances) {
  const at::TensorOptions wide = leaves.layout().space().wide_options();
  Tensor rows;
  {
    const at::AutoGradMode enable_grad(true);
    rows = values.reshape({covariances.size(0), -1}).to(wide);
  }
  const at::NoGradGuard no_graph;
  const GeneralPasses passes = {
      .leaves = leaves, .parameters = leaves.all(), .batch_for = passes_in_cache};
  Tensor slopes = covariances.size(1) < rows.size(1) ? passes.forward_mode(rows) : Tensor();
  slopes = (slopes.defined() ? slopes : passes.reverse_mode(rows)).permute({1, 2, 0});
  // A value that is held has no part in the error, even where its slope is not finite.
  const Tensor covariance = covariances.to(wide);
  slopes = slopes.masked_fill((covariance.diagonal(0, 1, 2) == 0).unsqueeze(1), 0);
  return (slopes.bmm(covariance) * slopes).sum(2).clamp_min(0);
}

}  // namespace

FitErrors FitErrors::of(const FitEvidence& evidence, int64_t values, const ErrorOptions& options,
                        const Tensor& is_wanted) {
  const int64_t fits = is_wanted.defined() ? is_wanted.numel() : 1;
  FitErrors errors = {.covariances = at::full({fits, values, values}, NAN, at::kDouble),
                      .noise_variances = at::full({fits}, NAN, at::kDouble)};
  std::optional<HessianEvidence> hessian;
  // In the order of Meaning::Matrix, each found at its first use.
  std::array<Tensor, 3> matrices;
  std::array<Tensor, 3> steps;
  for (int64_t fit = 0; fit < fits; ++fit) {
    if (is_wanted.defined() && !is_wanted.accessor<bool, 1>()[fit]) {
      continue;
    }
    std::optional<Meaning> meaning = meaning_of_squares(evidence, fit, options);
    if (meaning && evidence.squares && !matrices[0].defined()) {
      matrices[0] = evidence.squares->analysis.inverses().contiguous();
      // The steps under a robust loss's nominal weights lead elsewhere.
      steps[0] = is_wanted.defined() && evidence.squares->has_constant_weights
                     ? evidence.squares->analysis.steps()
                     : Tensor();
    }
    if (!meaning && !hessian) {
      hessian = evidence.hessian(/*needs_scores=*/options.kind != LossKind::Likelihood &&
                                 options.kind != LossKind::ChiSquare);
      matrices[1] = hessian->inverses.contiguous();
      matrices[2] = contiguous_if_any(hessian->sandwiches);
      steps[1] = steps[2] = hessian->steps;
    }
    meaning = meaning ? meaning
                      : meaning_by_hessian(evidence, *hessian, fit,
                                           options);  // NOLINT(bugprone-unchecked-optional-access)
    errors.meaning = fit == 0 ? *meaning : errors.meaning;
    if (meaning->failure != Meaning::Failure::None) {
      errors.failures[fit] = *meaning;
      continue;
    }
    const auto source = static_cast<size_t>(meaning->matrix);
    const double* matrix = matrices.at(source).const_data_ptr<double>() + (fit * values * values);
    double* covariance = errors.covariances.mutable_data_ptr<double>() + (fit * values * values);
    std::transform(matrix, matrix + (values * values), covariance,
                   [&](double own) { return meaning->factor * own; });
    errors.noise_variances.accessor<double, 1>()[fit] = meaning->noise_variance;
    errors.far_from_minimum += is_far(steps.at(source), fit, covariance) ? 1 : 0;
  }
  return errors;
}

void FitErrors::check_first() const {
  TORCH_CHECK_VALUE(meaning.failure == Meaning::Failure::None, meaning.words);
}

Tensor FitErrors::standard_errors(const Tensor& values, const Leaves& leaves, bool noise) const {
  if (!values.defined()) {
    TORCH_CHECK_VALUE(!noise,
                      "noise is that of a new measurement, so it needs the function that gives the "
                      "model's values");
    return (sparse ? sparse->variances() : covariances.diagonal(0, 1, 2)).sqrt().flatten();
  }
  const int64_t fits = noise_variances.numel();
  TORCH_CHECK_VALUE(values.is_floating_point() && leaves.reaches_any(edge_of(values)),
                    "the function must return a real tensor that is computed from the parameters "
                    "with torch operations, without detach() or no_grad");
  TORCH_CHECK_VALUE(fits == 1 || (values.dim() > 0 && values.size(0) == fits),
                    "the function must return a row for each of the ", fits, " fits, got shape ",
                    values.sizes());
  const Tensor has_noise = noise_variances.isfinite();
  TORCH_CHECK_VALUE(
      !noise || (sparse ? has_noise : has_noise | covariances.flatten(1).isnan().any(1).cpu())
                    .all()
                    .item<bool>(),
      "noise=True needs a sum of squares whose observations all have the same weight. With any "
      "other loss, the noise of a new measurement "
      "depends on that measurement. Add its variance to the square of the errors without noise");

  const at::TensorOptions wide = leaves.layout().space().wide_options();
  if (values.numel() == 0) {
    return values.new_empty(values.sizes(), wide);
  }
  const Tensor variances = sparse ? sparse->variances_of(values, leaves).unsqueeze(0)
                                  : variances_by_slopes(values, leaves, covariances);
  return (noise ? variances + noise_variances.to(wide).unsqueeze(1) : variances)
      .sqrt()
      .view(values.sizes());
}

Tensor FitErrors::standard_errors(const std::function<Tensor(const Tensor&)>& function,
                                  const Tensor& point, bool noise) const {
  const c10::InferenceMode with_autograd(false);
  const at::AutoGradMode enable_grad(true);
  const Tensor x = point.detach().clone().requires_grad_();
  const Tensor errors =
      standard_errors(function ? function(x) : Tensor(), OwnLeaves(x).get(), noise);
  return function ? errors : errors.view(real_view(x).sizes());
}

}  // namespace torchqn::detail
