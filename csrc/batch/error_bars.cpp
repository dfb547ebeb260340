#include "batch/error_bars.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/full.h>
#include <ATen/ops/ones_like.h>

#include "batch/batch_of_one.h"
#include "batch/some_fits.h"
#include "distributed/refusal.h"
#include "inference/covariance.h"
#include "ops/ops.h"
#include "residuals/loss/exact_model.h"
#include "vectors/box.h"

namespace torchqn {
namespace detail {
namespace {

using batch::Evaluator;
using batch::SomeFits;

/// The function is called long after the run, and its data may have been replaced meanwhile.
void check_unchanged(const Tensor& losses, const Tensor& expected, const Tensor& is_wanted) {
  const Tensor has_changed = is_wanted & ((losses - expected).abs() > 1e-3 * expected.abs());
  TORCH_CHECK_VALUE(2 * has_changed.sum().item<int64_t>() <= is_wanted.sum().item<int64_t>(),
                    "the error bars need the function as it was, but its value at x has changed "
                    "since the run. Ask for them before you change its data or x");
}

FitErrors errors_of_some(const SomeFits& fits, Evaluator& evaluator, const Tensor& expected,
                         const Tensor& is_wanted, const ErrorOptions& options) {
  const Tensor points = fits.as_selected(fits.points);
  const auto [x, output] = evaluator.call(points);
  Tensor losses = output;
  if (output.dim() > 1) {
    const at::AutoGradMode enable_grad(true);
    losses = output.square().flatten(1).sum(1);
  }
  check_unchanged(wide_on_host(losses.detach()), expected, is_wanted);
  FitEvidence evidence = {.normalization = normalization_of(losses)};
  Evaluator::Result evaluation;
  try {
    evaluation = evaluator.with_squares(x, output, points, /*is_for_errors=*/true);
  } catch (const Refusal&) {
    C10_THROW_ERROR(
        ValueError,
        "error bars need a loss with a second derivative at its minimum. This one has a kink, as "
        "an L1 term has, or an operation that cannot be differentiated twice");
  }
  const BatchSquares read = evaluation.squares.value_or(BatchSquares());
  if (!read.is_likelihood) {
    const batch::LinearizedFits linear = fits.linearized(evaluation);
    evidence.squares = {.analysis = linear.analysis,
                        .sums = at::cat({linear.sums, read.precisions.sums(fits.size(), 1)}, 1),
                        .losses = linear.losses,
                        .all_squares = linear.all_squares,
                        .has_constant_weights = std::ranges::all_of(
                            read.blocks, [](const auto& own) { return own.weighting.is_constant; }),
                        .knows_squares = !(read.is_coupled && evidence.normalization.has_offset),
                        .is_other = read.is_newtons.defined() ? read.is_newtons.cpu() : Tensor()};
  }
  evidence.hessian = [&, &x = x](bool needs_scores) {
    const OwnLeaves own(x);
    const Leaves& leaves = own.get();
    const Tensor gradients = wide_on_host(leaves.gradient({edge_of(losses)}, at::ones_like(losses)))
                                 .view(fits.points.sizes());
    return HessianEvidence::of(
        {.losses = losses,
         .leaves = leaves,
         .is_held = is_pressed(fits.points - fits.lower, fits.upper - fits.points, gradients)},
        needs_scores);
  };
  return FitErrors::of(evidence, fits.points.size(1), options, is_wanted);
}

FitErrors errors_by_calls(const BatchSource& source, const Tensor& x, const Tensor& losses,
                          const Tensor& is_wanted, const ErrorOptions& options) {
  const int64_t count = x.size(0);
  const int64_t values = c10::multiply_integers(x.sizes().slice(1));
  TORCH_CHECK_VALUE(values <= kMostValuesOfHessian,
                    "error bars take a backward pass for each value, and are limited to ",
                    kMostValuesOfHessian, " of them, got ", values,
                    ". The class LevenbergMarquardt has them for larger sums of squares");
  const c10::InferenceMode with_autograd(false);
  const c10::NoGradGuard no_graph;
  // It holds the bounds, and gives a row that is NaN a point at which the function can be called.
  const batch::BatchState state(x, BatchOptions(source.options).method(BatchMethod::LBFGS),
                                /*slots=*/0, batch::engine_for(at::kCPU));
  Evaluator evaluator(source.fun, x, source.batch_args, /*is_fit=*/true);
  FitErrors all = {.covariances = at::full({count, values, values}, NAN, at::kDouble),
                   .noise_variances = at::full({count}, NAN, at::kDouble)};
  for (int64_t first = 0, last = 0; first < count && values > 0; first = last) {
    last = source.options.fixed_shapes() ? count : std::min(count, first + evaluator.chunk_size());
    const auto part = [&](const Tensor& own) { return own.slice(0, first, last); };
    const SomeFits fits(state, evaluator, /*has_fixed_shapes=*/false,
                        at::arange(first, last, at::kLong));
    const FitErrors some = errors_of_some(fits, evaluator, part(losses), part(is_wanted), options);
    part(all.covariances).copy_(some.covariances);
    part(all.noise_variances).copy_(some.noise_variances);
    all.meaning = first == 0 ? some.meaning : all.meaning;
    all.far_from_minimum += some.far_from_minimum;
    for (const auto& [fit, failure] : some.failures) {
      all.failures[first + fit] = failure;
    }
  }
  return all;
}

void warn_of_rows(const FitErrors& errors, int64_t converged) {
  const auto with_failure = [&](Meaning::Failure failure) {
    std::vector<int64_t> rows;
    for (const auto& [row, own] : errors.failures) {
      rows.insert(rows.end(), own.failure == failure ? 1 : 0, row);
    }
    return rows;
  };
  const std::vector<int64_t> misused = with_failure(Meaning::Failure::Misuse);
  TORCH_CHECK_VALUE(misused.empty() || std::ssize(misused) < converged,
                    errors.failures.at(misused[0]).words);
  if (const std::vector<int64_t> rows = with_failure(Meaning::Failure::Contradicted);
      !rows.empty()) {
    TORCH_WARN("torchqn: ", rows.size(), " fits get NaN for their error bars. In row ", rows[0],
               ", ", errors.failures.at(rows[0]).words,
               ". covariance_failures() has the reason for each");
  }
  if (errors.far_from_minimum > 0) {
    TORCH_WARN(
        "torchqn: ", errors.far_from_minimum,
        " fits ended more than a tenth of a standard deviation from their minima, which the "
        "covariance does not include. Use float64, or lower any tolerance that you have set");
  }
}

Tensor beside(const Tensor& x, const Tensor& own) {
  return ops::to_device(own.to(ops::wide_dtype(x.device())), x.device());
}

FitErrors find_errors(const BatchResult& result, const ErrorOptions& options) {
  TORCH_CHECK_VALUE(
      result.source,
      "error bars need the final result of a batch, and not one that a callback gets");
  const auto& squares = result.source->squares;
  const bool is_known = options.kind ? options.kind == LossKind::ChiSquare : options.absolute_sigma;
  const bool is_unknown = !options.absolute_sigma &&
                          options.kind.value_or(LossKind::LeastSquares) == LossKind::LeastSquares;
  FitErrors errors;
  if (squares && !options.noise && (is_unknown || (is_known && squares->are_returned))) {
    errors.covariances = is_known ? squares->inverses.clone()
                                  : squares->inverses * squares->variances.view({-1, 1, 1});
    errors.noise_variances = at::full({result.x.size(0)}, NAN, at::kDouble);
    errors.far_from_minimum = squares->far_from_minimum;
  } else {
    errors = errors_by_calls(*result.source, result.x, wide_on_host(result.fun.detach()),
                             result.success.cpu(), options);
  }
  return errors;
}

}  // namespace

FitErrors errors_of(const BatchResult& result, const ErrorOptions& options) {
  FitErrors errors = find_errors(result, options);
  warn_of_rows(errors, result.success.sum().item<int64_t>());
  errors.covariances = beside(result.x, errors.covariances);
  return errors;
}

FitErrors errors_of(const MinimizeResult& result, const ErrorOptions& options) {
  TORCH_CHECK_VALUE(std::isfinite(result.fun),
                    "there are no error bars where the function is not finite");
  const BatchOfOne one(result);
  const Tensor& x = one.x;
  const Tensor loss = host_tensor({one.loss});
  FitErrors errors = errors_by_calls({.fun = one.fun, .batch_args = {}, .options = one.options}, x,
                                     loss, loss.isfinite(), options);
  errors.check_first();
  if (errors.far_from_minimum > 0 || !has_ended(result.status)) {
    warn_of_distance(result.status);
  }
  if (result.source.bounds) {
    const batch::BatchState box(x, one.options, /*slots=*/0, batch::engine_for(at::kCPU));
    warn_of_bounds((errors.covariances[0].diagonal() == 0) & (box.lower() != box.upper())[0]);
  }
  errors.covariances = beside(x, errors.covariances);
  return errors;
}

}  // namespace detail

at::Tensor BatchResult::covariance(bool absolute_sigma, std::optional<LossKind> kind) const {
  return detail::errors_of(*this, {.absolute_sigma = absolute_sigma, .kind = kind}).covariances;
}

at::Tensor BatchResult::standard_errors(const TensorFunction& function,
                                        const ErrorOptions& options) const {
  return detail::errors_of(*this, options).standard_errors(function, x, options.noise);
}

std::map<int64_t, std::string> BatchResult::covariance_failures(
    bool absolute_sigma, std::optional<LossKind> kind) const {
  // What the kernel has left has no reasons, and is not used for the noise.
  const detail::FitErrors errors =
      detail::find_errors(*this, {.absolute_sigma = absolute_sigma, .kind = kind, .noise = true});
  std::map<int64_t, std::string> reasons;
  const at::Tensor has_failed = success.cpu().logical_not().nonzero().flatten();
  for (int64_t i = 0; i < has_failed.numel(); ++i) {
    reasons[has_failed.accessor<int64_t, 1>()[i]] = "the fit has not converged";
  }
  for (const auto& [row, failure] : errors.failures) {
    reasons[row] = failure.words;
  }
  return reasons;
}

at::Tensor MinimizeResult::covariance(bool absolute_sigma, std::optional<LossKind> kind) const {
  return detail::errors_of(*this, {.absolute_sigma = absolute_sigma, .kind = kind}).covariances[0];
}

at::Tensor MinimizeResult::standard_errors(const TensorFunction& function,
                                           const ErrorOptions& options) const {
  return detail::errors_of(*this, options).standard_errors(function, x, options.noise);
}

}  // namespace torchqn
