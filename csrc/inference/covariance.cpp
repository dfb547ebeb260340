#include "inference/covariance.h"

#include <ATen/TensorOperators.h>

#include "graph/backward.h"
#include "graph/hooks.h"
#include "model/fit/linear_fit.h"
#include "model/gauss_newton/solvers/dense_solver.h"
#include "residuals/loss/exact_model.h"

namespace torchqn::detail {
namespace {

void warn_unless_at_minimum(const LinearizedLoss& loss, Status status, bool is_far_by_hessian) {
  std::optional<FitAssessment> fit;
  if (!loss.is_likelihood()) {
    fit = loss.is_large_and_sparse() ? std::optional<FitAssessment>(SparseFit(loss).minimum())
                                     : assessment_of(loss, loss.analysis());
  }
  const double epsilon =
      std::max(loss.squares().epsilon(), epsilon_of(loss.layout().dtypes().back()));
  const bool is_far = fit && fit->is_too_far_for_errors();
  if (!has_ended(status) || (fit ? is_far && fit->decrease > fit->rounding : is_far_by_hessian)) {
    warn_of_distance(status);
  } else if (is_far && epsilon > epsilon_of(at::kDouble)) {
    TORCH_WARN(
        "torchqn: rounding moves the parameters by more than a tenth of their standard deviations, "
        "which the covariance does not include. Use float64");
  }
}

/// A low-rank step can be made where the dense matrices do not fit.
void check_memory(const LinearizedLoss& loss) {
  const Linearization& linear = loss.linear();
  const int64_t columns = linear.jacobian().columns();
  const DenseSolver::Memory needed = DenseSolver::memory_for(std::max(linear.all_rows(), columns),
                                                             columns, linear.space().device());
  const double bytes = sizeof(double) * (needed.matrices + needed.tiles);
  const int64_t max_bytes = loss.budget().options.max_bytes;
  TORCH_CHECK_VALUE(bytes <= static_cast<double>(max_bytes),
                    "covariance() needs dense matrices of ", columns, " by ", columns,
                    ", which take ", static_cast<int64_t>(bytes),
                    " bytes, above max_dense_bytes=", max_bytes,
                    ". Raise that and call step() again, or freeze the parameters whose errors "
                    "you do not need");
}

/// The objective is the mean of the ranks' losses, each of which may be a mean too.
Normalization normalization_of_ranks(const LinearizedLoss& loss) {
  Normalization all = loss.squares().normalization();
  const VectorSpace& space = loss.layout().space();
  std::array<double, 3> flags = {all.is_uncertain ? 1.0 : 0.0, all.has_other_factor ? 1.0 : 0.0,
                                 all.whole_factor};
  space.readback().add(host_tensor({all.count}), &all.count, Merge::Sum).add_flags(flags).fetch();
  all.is_uncertain = flags[0] != 0 || all.count <= static_cast<double>(space.collectives().size());
  all.has_other_factor = flags[1] != 0;
  all.whole_factor = flags[2];
  return all;
}

Tensor summed_on_host(const LinearizedLoss& loss, const Tensor& own) {
  return wide_on_host(loss.layout().space().collectives().is_distributed()
                          ? loss.linear().summed(own.to(loss.point().options()).clone())
                          : own);
}

SquaresEvidence squares_evidence(const LinearizedLoss& loss, FitAnalysis analysis,
                                 std::optional<TunedNoise> tuned) {
  const Residuals& squares = loss.squares();
  const Tensor sums = summed_on_host(loss, squares.sums(observed_rows(loss))).unsqueeze(0);
  return {.analysis = std::move(analysis),
          .sums = sums,
          .losses = sums.select(1, -2),
          .all_squares = sums.select(1, -1),
          .has_constant_weights =
              !summed_on_host(loss, host_tensor({squares.has_constant_weights() ? 0.0 : 1.0}))
                   .any()
                   .item<bool>(),
          .tuned = tuned};
}

HessianEvidence hessian_evidence(const LinearizedLoss& loss, const LossGraph* graph,
                                 bool needs_scores) try {
  if (graph == nullptr) {
    return {.inverses = loss.analysis().inverses() / 2};
  }
  const HookPause pause(graph->hooked_nodes);
  return HessianEvidence::of(
      {.losses = graph->loss,
       .leaves = loss.squares().leaves(),
       .is_held = held_values(loss).unsqueeze(0),
       .factor = loss.squares().factor(),
       .decays = loss.decays(),
       .summed = [&](const Tensor& own) { return summed_on_host(loss, own); }},
      needs_scores);
} catch (const c10::Error& error) {
  TORCH_CHECK_VALUE(!is_about_an_outdated_graph(error),
                    "these error bars need the graph of the last step(), but the parameters or the "
                    "data have been changed since. Ask for them before that, or call step() again");
  throw;
}

FitEvidence evidence_of(const LinearizedLoss& loss) {
  return {.normalization = normalization_of_ranks(loss),
          .ranks = static_cast<double>(loss.layout().space().collectives().size())};
}

FitErrors dense_errors(const LinearizedLoss& loss, const LossGraph* graph,
                       std::optional<TunedNoise> tuned, const ErrorOptions& options) {
  if (!loss.is_small()) {
    check_memory(loss);
  }
  FitEvidence evidence = evidence_of(loss);
  if (!loss.is_likelihood()) {
    evidence.squares = squares_evidence(
        loss,
        loss.is_robust()
            ? FitAnalysis(linear_fit_of(loss, loss.squares().weighted().nominal_factors()))
            : loss.analysis(),
        tuned);
  }
  evidence.hessian = [&](bool needs_scores) { return hessian_evidence(loss, graph, needs_scores); };
  FitErrors errors = FitErrors::of(evidence, loss.point().numel(), options);
  errors.covariances = errors.covariances.to(loss.layout().space().wide_options());
  return errors;
}

FitErrors sparse_errors(const LinearizedLoss& loss, std::optional<TunedNoise> tuned,
                        const ErrorOptions& options) {
  const auto factored = [&](const Tensor& row_factors) {
    auto fit = std::make_shared<SparseFit>(loss, row_factors);
    TORCH_CHECK_VALUE(
        fit->system().can_factor(),
        "these error bars need a sparse Cholesky factor, which does not fit in max_dense_bytes=",
        loss.budget().options.max_bytes,
        ", or else torchqn was built without Eigen. Raise that limit, and call step() again");
    return fit;
  };
  auto fit = factored(loss.is_robust() ? loss.squares().weighted().nominal_factors() : Tensor());
  FitEvidence evidence = evidence_of(loss);
  if (!loss.is_likelihood()) {
    evidence.squares = squares_evidence(loss, fit->analysis(), tuned);
  }
  std::optional<Meaning> meaning = meaning_of_squares(evidence, 0, options);
  if (!meaning) {
    // Twice the Gauss-Newton matrix stands for the Hessian. Only whether it has an inverse is read.
    fit = loss.is_robust() ? factored({}) : fit;
    const bool is_singular = fit->analysis().findings()[0].undetermined_value.has_value();
    meaning = meaning_by_hessian(
        evidence, {.inverses = host_tensor({is_singular ? NAN : 1.0}).view({1, 1, 1})}, 0, options);
    meaning->factor /= 2;
  }
  return {.covariances = {},
          .noise_variances = host_tensor({meaning->noise_variance}),
          .sparse = std::make_shared<SparseCovariance>(fit, meaning->factor, loss),
          .meaning = *meaning};
}

}  // namespace

void warn_of_distance(Status status) {
  TORCH_WARN("torchqn: the fit has not converged to its minimum (the status is '", status,
             "'), so the parameters and their covariance are not those of the solution. Raise "
             "max_iter, lower any tolerance that you have set, or start nearer");
}

void warn_of_bounds(const Tensor& is_pressed) {
  const Tensor places = is_pressed.nonzero().cpu();
  if (places.numel() > 0) {
    TORCH_WARN("torchqn: value ", places[0].item<int64_t>(), " of the parameters is on its bound",
               places.numel() > 1 ? c10::str(", as are ", places.numel() - 1, " more") : "",
               ". The covariance takes such a value as fixed there, with a variance of 0");
  }
}

FitErrors errors_of(const GaussNewton& model, const Report& report, const ErrorOptions& options) {
  const Status status = report.status;
  const auto tuned =
      report.noise && report.effective_parameters
          ? std::optional(TunedNoise{.effective_parameters = *report.effective_parameters,
                                     .deviation = *report.noise})
          : std::nullopt;
  TORCH_CHECK_VALUE(
      status != Status::NonFinite,
      "there are no error bars, because the run has ended on a value that is not finite");
  const LinearizedLoss& loss = model.last("covariance()");
  const int64_t values = loss.point().numel();
  // This saves a network the factorisation, which would be far larger than its steps'.
  if (!loss.is_small()) {
    const bool is_known = options.absolute_sigma || options.kind || loss.is_likelihood();
    const int64_t rows = loss.linear().all_rows() +
                         summed_on_host(loss, loss.squares().measurements())[0].item<int64_t>();
    TORCH_CHECK_VALUE(
        tuned || (is_known && loss.linear().has_penalty()) || rows + (is_known ? 1 : 0) > values,
        "the parameters are not determined by the data: there are ", values, " of them, and only ",
        rows, " residuals");
    TORCH_CHECK_VALUE(
        options.kind != LossKind::Sandwich || model.final_graph() != nullptr,
        "kind='sandwich' needs a run that has ended, with at most 500 values for squares or ",
        kMostValuesOfHessian, " for a likelihood. This one has ", values);
  }
  const bool is_sparse = loss.is_large_and_sparse() && model.final_graph() == nullptr;
  FitErrors errors = is_sparse ? sparse_errors(loss, tuned, options)
                               : dense_errors(loss, model.final_graph(), tuned, options);
  // The sparse factors are those of J'J, and so lose the rank at the square root of what J can
  // bear.
  if (is_sparse && errors.meaning.failure == Meaning::Failure::Undetermined) {
    constexpr double kMostDenseWork = 2e10;
    if (static_cast<double>(loss.linear().all_rows() + values) * std::pow(values, 2) <
        kMostDenseWork) {
      errors = dense_errors(loss, nullptr, tuned, options);
    } else {
      errors.meaning.words +=
          ". For a sparse fit, a condition number above a million counts as that";
    }
  }
  errors.check_first();
  // A tuned run stops short of the minimum on purpose.
  if (!tuned) {
    warn_unless_at_minimum(loss, status, errors.far_from_minimum > 0);
  } else if (!has_ended(status)) {
    warn_of_distance(status);
  }
  if (const StepLimits* limits = loss.limits()) {
    warn_of_bounds(limits->is_pressed & (limits->lower != limits->upper));
  }
  return errors;
}

}  // namespace torchqn::detail
