// The formulas are those of one fit, in model/gauss_newton/covariance.cpp. Where that throws for
// want of data, a row gets NaN here.
#include "batch/error_bars.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/empty_like.h>
#include <ATen/ops/linalg_solve_triangular.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/where.h>
#include <ATen/ops/zeros_like.h>

#include "batch/kernel/fit/normal_equations.h"
#include "inference/covariance.h"
#include "ops/factorizations.h"
#include "ops/ops.h"

namespace torchqn {
namespace detail::batch {
namespace {

Tensor is_held_in(const Tensor& matrices) { return matrices.diagonal(0, 1, 2).isposinf(); }

/// Replaces the matrices by those with the nominal weights, and returns Huber's factors for them.
Tensor make_robust(const Tensor& matrices, const Tensor& observations,
                   const BatchSquares& squares) {
  const auto wide = [&](const Tensor& own) { return own.to(matrices.device()).to(at::kDouble); };
  Tensor nominal_matrices =
      squares.matrices.defined() ? wide(squares.matrices) : at::zeros_like(matrices);
  // The sums of psi^2, psi' and its square. Terms that are no squares have a psi' of 1.
  Tensor squared_psi = at::zeros_like(observations);
  Tensor slopes = observations.clone();
  Tensor squared_slopes = observations.clone();
  for (const BatchSquares::Block& block : squares.blocks) {
    const Tensor values = wide(block.values);
    Tensor weights =
        block.weights.defined() ? wide(block.weights) : values.new_ones(values.sizes());
    weights = block.is_convex_function ? weights.clamp_min(0) / 2 : weights;
    const Tensor nominal = block.nominal_weights.defined() ? wide(block.nominal_weights) : weights;
    std::vector<Tensor> columns;
    for (const Tensor& own : block.columns) {
      columns.push_back(own.defined() ? wide(own) : at::zeros_like(values));
    }
    const Tensor jacobians = at::stack(columns, 1);
    nominal_matrices = nominal_matrices + (jacobians * nominal.unsqueeze(1)).bmm(jacobians.mT());
    if (!block.is_observed) {
      continue;
    }
    const Tensor psi = block.is_convex_function ? values / 2 : weights * values;
    const Tensor is_observed = (weights != 0) & ((values != 0) | jacobians.ne(0).any(1));
    squared_psi += at::where(is_observed, psi.square() / nominal, 0).sum(1);
    if (block.curvature_ratios.defined()) {
      const Tensor own =
          at::where(is_observed, wide(block.curvature_ratios) * weights / nominal, 1);
      slopes += (own - 1).sum(1);
      squared_slopes += (own.square() - 1).sum(1);
    }
  }
  const Tensor is_held = is_held_in(matrices);
  nominal_matrices.diagonal(0, 1, 2).masked_fill_(is_held, INFINITY);
  matrices.copy_(at::where(matrices.isnan(), matrices, nominal_matrices));
  const Tensor size = (~is_held).sum(1);
  const Tensor mean = slopes / observations;
  const Tensor factors =
      huber_variance(observations, size, squared_psi, mean, squared_slopes / observations);
  return at::where((mean > 0) & (observations > size), factors, NAN);
}

/// Zero for a variable that is held, and NaN throughout if the others are not determined.
Tensor inverses_of(const Tensor& matrices, double epsilon) {
  const Tensor is_held = is_held_in(matrices);
  // Scaling to a diagonal of ones takes the parameters' units out of the test.
  const Tensor scales = matrices.diagonal(0, 1, 2).rsqrt();
  const Tensor outer = scales.unsqueeze(2) * scales.unsqueeze(1);
  const Tensor scaled = matrices * outer;
  scaled.diagonal(0, 1, 2).masked_fill_(is_held, 1);
  const auto [factors, has_failed] = ops::cholesky(scaled);
  const Tensor identities = at::zeros_like(scaled);
  identities.diagonal(0, 1, 2).fill_(1);
  const Tensor roots = at::linalg_solve_triangular(factors, identities, /*upper=*/false);
  const Tensor inverses = roots.mT().bmm(roots);
  const Tensor is_determined =
      ~has_failed & (inverses.diagonal(0, 1, 2) < 1 / least_pivot(epsilon)).all(1);
  return at::where(is_determined.view({-1, 1, 1}), inverses * outer, NAN);
}

}  // namespace

BatchFits fits_of(const BatchState& state, Evaluator& evaluator, const Review& review,
                  int64_t chunk) {
  const BatchSquareReader& reader = *evaluator.reader();
  const Tensor& matrices = state.final_matrices();
  const Tensor observations = state.summaries_at(offsetof(FitSummary, observations));
  const Tensor squares = state.summaries_at(offsetof(FitSummary, sum_of_squares));
  const Tensor freedom = observations - (~is_held_in(matrices)).sum(1);
  const Tensor variances = at::where(freedom > 0, squares / freedom, NAN);
  const LossKind& kind = reader.kind();
  const int64_t count = matrices.size(0);
  for (int64_t first = 0; kind.may_be_robust && !kind.is_likelihood && first < count;
       first += chunk) {
    const int64_t last = std::min(count, first + chunk);
    const Tensor problems = at::arange(first, last, at::kLong);
    evaluator.select(problems);
    const auto evaluation = evaluator.evaluate(
        state.trials(ops::to_device(problems, state.device())), /*needs_robustness=*/true);
    variances.slice(0, first, last)
        .copy_(make_robust(matrices.slice(0, first, last), observations.slice(0, first, last),
                           evaluation.squares.value_or(BatchSquares())));
  }
  const Normalization& own = kind.normalization;
  const bool is_chi_square =
      !state.summaries_at(offsetof(FitSummary, is_chi_square)).eq(0).any().item<bool>();
  const auto known =
      known_variance_of(kind.is_likelihood, kind.may_be_robust, own.has_constants, is_chi_square);
  const Tensor is_far = state.summaries_at(offsetof(FitSummary, is_far_from_minimum));
  const bool has_squares = !kind.is_likelihood && !(kind.is_coupled && own.has_offset);
  // A robust loss has other matrices for its error bars than for its steps.
  const auto reviewed = [&](const std::vector<Tensor>& chunks) {
    return chunks.empty() || kind.may_be_robust
               ? matrices.new_empty({0})
               : ops::to_device(at::cat(chunks), matrices.device());
  };
  return {.matrices = matrices,
          .reviewed = reviewed(review.problems),
          .reviewed_inverses = reviewed(review.inverses),
          .variances = has_squares ? variances : Tensor(),
          .known_variance = known ? *known / own.count : NAN,
          .is_likelihood = kind.is_likelihood,
          .has_partial_mean = own.has_partial_mean,
          .far_from_minimum = is_far.eq(1).sum().item<int64_t>(),
          .epsilon = std::max(kind.epsilon, state.epsilon())};
}

}  // namespace detail::batch

at::Tensor BatchResult::covariance(bool absolute_sigma) const {
  TORCH_CHECK_VALUE(
      fits.matrices.defined(),
      "covariance() needs the final result of a batch with method=LevenbergMarquardt");
  const bool is_known = absolute_sigma || fits.is_likelihood;
  TORCH_CHECK_VALUE(is_known || fits.variances.defined(),
                    "covariance() cannot estimate the noise from correlated residuals whose loss "
                    "has a constant added. Leave the constant out");
  if (is_known) {
    detail::check_known_variance(!std::isnan(fits.known_variance), fits.has_partial_mean);
  }
  if (fits.far_from_minimum > 0) {
    TORCH_WARN(
        "torchqn: ", fits.far_from_minimum,
        " fits ended more than a tenth of a standard deviation from their minima, which the "
        "covariance does not include. Use float64, or lower any tolerance that you have set");
  }
  const at::Tensor whole = at::empty_like(fits.matrices);
  constexpr int64_t kValuesOfChunk = int64_t{1} << 17U;
  const int64_t chunk = 1 + (kValuesOfChunk / (1 + (whole.size(1) * whole.size(2))));
  for (int64_t first = 0; first < whole.size(0); first += chunk) {
    const auto part = [&](const at::Tensor& own) { return own.slice(0, first, first + chunk); };
    const at::Tensor inverses = detail::batch::inverses_of(part(fits.matrices), fits.epsilon);
    part(whole).copy_(is_known ? inverses * fits.known_variance
                               : inverses * part(fits.variances).view({-1, 1, 1}));
  }
  if (fits.reviewed.numel() > 0) {
    whole.index_copy_(0, fits.reviewed,
                      is_known
                          ? fits.reviewed_inverses * fits.known_variance
                          : fits.reviewed_inverses *
                                fits.variances.index_select(0, fits.reviewed).view({-1, 1, 1}));
  }
  return ops::to_device(whole.to(ops::wide_dtype(x.device())), x.device());
}

}  // namespace torchqn
