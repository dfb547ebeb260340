#include "batch/review.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/tensor.h>

#include "batch/linear_fits.h"
#include "model/fit/plateau.h"
#include "ops/ops.h"
#include "stopping/fit_test.h"

namespace torchqn::detail::batch {
namespace {

constexpr int64_t kNumbersOfSummary = sizeof(FitSummary) / sizeof(double);

/// Some of a batch's fits, copied to the host.
class SomeFits {
 public:
  SomeFits(BatchState& state, Evaluator& evaluator, ProblemQueue& queue,
           const BatchOptions& options, Tensor problems)
      : state_(state),
        evaluator_(evaluator),
        queue_(queue),
        options_(options),
        problems_(std::move(problems)),
        places_(ops::to_device(problems_, state.device())),
        selected_(options.fixed_shapes() ? at::arange(state.count(), at::kLong) : problems_),
        points_(read(state.results().points)),
        lower_(read(state.lower())),
        upper_(read(state.upper())),
        evaluations_(read(state.results().evaluations)) {
    evaluator.select(selected_);
  }

  /// Gives them the verdict and the error bars of a single fit.
  void review(Review& found) {
    const bool has_tolerances = options_.tolerance_grad() || options_.tolerance_change();
    const LinearizedFits fits = polished();
    const Tensor summaries = points_.new_full({size(), kNumbersOfSummary}, NAN);
    for (int64_t i = 0; i < size(); ++i) {
      const FitAnalysis::Finding& finding = fits.analysis.findings()[i];
      const std::optional<FitAssessment>& fit = finding.assessment;
      const bool is_polished = fit && is_ill_conditioned(i);
      if (finding.is_cancelling || (is_polished && !has_tolerances && fit->is_no_minimum())) {
        queue_.set_status(problem(i), Status::PrecisionLimit);
      } else if (is_polished && is_within_rounding(*fit) && !has_converged(i)) {
        queue_.set_status(problem(i), Status::ChangeTolerance);
      }
      if (fit) {
        static_cast<FitSummary*>(summaries.mutable_data_ptr())[i] =
            FitSummary::of(*fit, fits.losses.accessor<double, 1>()[i],
                           fits.all_squares.accessor<double, 1>()[i], state_.epsilon());
      }
    }
    look_at_weak_directions(fits, found);
    const BatchState::Results& results = state_.results();
    write(results.points, points_);
    write(results.gradients, fits.gradients);
    write(results.values, fits.losses);
    write(results.evaluations, evaluations_);
    write(results.inverses, fits.analysis.inverses());
    write(results.summaries, summaries);
  }

  /// The steps of a robust loss have other weights than its error bars.
  void make_robust(FitErrors& errors) const {
    const LinearizedFits fits = linearized(/*needs_robustness=*/true);
    const LinearFits& linear = fits.analysis.fits();
    write(errors.inverses, fits.analysis.inverses());
    write(errors.variances, robust_variances(fits.robust_sums, linear.observations,
                                             linear.observations - (~linear.is_held).sum(1)));
  }

 private:
  [[nodiscard]] int64_t size() const { return problems_.numel(); }
  [[nodiscard]] int64_t problem(int64_t i) const { return problems_.accessor<int64_t, 1>()[i]; }
  [[nodiscard]] bool has_converged(int64_t i) const {
    return is_convergence(queue_.statuses()[problem(i)]);
  }
  [[nodiscard]] bool is_ill_conditioned(int64_t i) const {
    return (queue_.doubts()[problem(i)] & kIsIllConditioned) != 0;
  }
  [[nodiscard]] Tensor for_each_fit(const std::function<bool(int64_t)>& test) const {
    Tensor flags = at::empty({size()}, at::kBool);
    std::generate_n(flags.mutable_data_ptr<bool>(), size(),
                    [&, i = 0]() mutable { return test(i++); });
    return flags;
  }

  [[nodiscard]] Tensor read(const Tensor& all) const {
    return wide_on_host(all.index_select(0, places_));
  }
  void write(const Tensor& all, const Tensor& own) const {
    all.index_copy_(0, places_, ops::to_device(own.to(all.scalar_type()), state_.device()));
  }
  /// From a tensor that has a row for each selected problem.
  [[nodiscard]] Tensor own_rows(const Tensor& rows) const {
    return wide_on_host(options_.fixed_shapes()
                            ? rows.index_select(0, ops::to_device(problems_, rows.device()))
                            : rows);
  }
  /// The function may keep what it gets.
  [[nodiscard]] Tensor as_selected(const Tensor& points) const {
    const Tensor given = ops::to_device(points.to(state_.dtype()), state_.device());
    return options_.fixed_shapes()
               ? state_.results().points.index_copy(0, places_, given).contiguous()
               : given.clone();
  }

  [[nodiscard]] LinearizedFits linearized(bool needs_robustness = false) const {
    return LinearizedFits::of(
        evaluator_.evaluate(as_selected(points_), needs_robustness),
        [this](const Tensor& rows) { return own_rows(rows); }, points_, lower_, upper_,
        state_.epsilon());
  }

  /// It counts an evaluation for each fit that moves, and gives NaN to one that has none left.
  Tensor losses_at(const Tensor& points) {
    const Tensor moves = points.ne(points_).any(1);
    const Tensor is_spent =
        moves & (evaluations_ >= options_.max_eval().value_or(std::numeric_limits<int64_t>::max()));
    evaluations_ += moves & ~is_spent;
    return own_rows(evaluator_.losses_at(as_selected(points_.where(is_spent.unsqueeze(1), points))))
        .masked_fill(is_spent, NAN);
  }

  /// Where J'J has lost too many digits, it takes Gauss-Newton steps from the factors of J, and
  /// shortens those that fail.
  LinearizedFits polished() {
    constexpr int kMostRounds = 30;
    LinearizedFits fits = linearized();
    const Tensor first_points = points_;
    Tensor shares = points_.new_ones({size()});
    Tensor losses = losses_at(points_);
    for (int round = 0; round < kMostRounds; ++round) {
      const Tensor is_moving = (shares > 1e-3) & for_each_fit([&](int64_t i) {
                                 const std::optional<FitAssessment>& fit =
                                     fits.analysis.findings()[i].assessment;
                                 return is_ill_conditioned(i) && fit && !has_nothing_to_gain(*fit);
                               });
      if (!is_moving.any().item<bool>()) {
        break;
      }
      const Tensor steps =
          (fits.analysis.steps() * shares.unsqueeze(1)).where(is_moving.unsqueeze(1), 0);
      const Tensor trials =
          (points_ + steps).clamp(lower_, upper_).to(state_.dtype()).to(at::kDouble);
      const Tensor new_losses = losses_at(trials);
      const Tensor is_lower = is_moving & (new_losses < losses);
      shares = at::where(is_lower, (2 * shares).clamp_max(1), shares / 4);
      if (is_lower.any().item<bool>()) {
        points_ = trials.where(is_lower.unsqueeze(1), points_);
        losses = new_losses.where(is_lower, losses);
        fits = linearized();
      }
    }
    // Steps that lead to no minimum may have run off along a plateau, and are taken back.
    const Tensor has_strayed = points_.ne(first_points).any(1) & for_each_fit([&](int64_t i) {
                                 const std::optional<FitAssessment>& fit =
                                     fits.analysis.findings()[i].assessment;
                                 return !(fit && is_within_rounding(*fit));
                               });
    points_ = first_points.where(has_strayed.unsqueeze(1), points_);
    return has_strayed.any().item<bool>() ? linearized() : fits;
  }

  void look_at_weak_directions(const LinearizedFits& fits, Review& found) {
    const LinearFits& linear = fits.analysis.fits();
    const Tensor is_weak = for_each_fit([&](int64_t i) {
      return has_converged(i) && fits.analysis.findings()[i].may_have_weak_direction;
    });
    if (!is_weak.any().item<bool>()) {
      return;
    }
    std::vector<double> shares = host_values(linear.observations);
    std::ranges::transform(shares, shares.begin(), weak_share);
    const Tensor matrices = fits.analysis.matrices();
    // A fit whose values all count as held is not moved.
    const std::vector<Degeneracy> degeneracies = look_for_plateaus(
        {.points = points_,
         .lower = lower_,
         .upper = upper_,
         .curvatures = matrices.diagonal(0, 1, 2).where(is_weak.unsqueeze(1), INFINITY),
         .matrices = matrices,
         .losses = losses_at(points_),
         .sums_of_squares = linear.sums_of_squares,
         .weak_changes = host_tensor(shares) * linear.sums_of_squares,
         .epsilon = state_.epsilon(),
         .losses_at = [this](const Tensor& points) { return losses_at(points); }});
    for (int64_t i = 0; i < size(); ++i) {
      if (degeneracies[i] == Degeneracy::Plateau) {
        queue_.set_status(problem(i), Status::PrecisionLimit);
        found.on_plateaus.push_back(problem(i));
      } else if (degeneracies[i] == Degeneracy::Flat) {
        found.partly_flat.push_back(problem(i));
      }
    }
  }

  BatchState& state_;
  Evaluator& evaluator_;
  ProblemQueue& queue_;
  const BatchOptions& options_;
  /// Their rows of the batch: on the host, and beside the state. Then the rows that the function
  /// gets.
  Tensor problems_;
  Tensor places_;
  Tensor selected_;
  Tensor points_;
  Tensor lower_;
  Tensor upper_;
  Tensor evaluations_;
};

}  // namespace

Review review_fits(BatchState& state, Evaluator& evaluator, ProblemQueue& queue,
                   const BatchOptions& options, int64_t chunk) {
  const auto problems_where = [&](const auto& test) {
    std::vector<int64_t> problems(state.count());
    std::iota(problems.begin(), problems.end(), 0);
    std::erase_if(problems, std::not_fn(test));
    return at::tensor(problems, at::kLong);
  };
  const auto in_chunks = [&](const Tensor& problems, const auto& body) {
    for (int64_t first = 0; first < problems.numel(); first += chunk) {
      body(SomeFits(state, evaluator, queue, options, problems.slice(0, first, first + chunk)));
    }
  };
  const auto has_converged = [&](int64_t own) { return is_convergence(queue.statuses()[own]); };
  Review review;
  in_chunks(problems_where([&](int64_t own) { return queue.doubts()[own] != 0; }),
            [&](SomeFits fits) { fits.review(review); });

  const Tensor failures =
      ops::to_device(problems_where(std::not_fn(has_converged)), state.device());
  const std::vector<Tensor> summaries =
      state.results().summaries.index_fill_(0, failures, NAN).unbind(1);
  const auto field = [&](size_t offset) { return summaries[offset / sizeof(double)]; };
  LossMeaning meaning = evaluator.reader().meaning();
  meaning.is_chi_square = !field(offsetof(FitSummary, is_chi_square)).eq(0).any().item<bool>();
  // The squares of correlated residuals are known only as the whole loss.
  const bool has_squares = !(evaluator.reader().is_coupled() && meaning.normalization.has_offset);
  review.errors = {
      {.inverses = state.results().inverses.index_fill_(0, failures, NAN),
       .variances = has_squares ? noise_variances(field(offsetof(FitSummary, sum_of_squares)),
                                                  field(offsetof(FitSummary, degrees_of_freedom)))
                                : Tensor(),
       .known_variance = meaning.known_variance(),
       .is_likelihood = meaning.is_likelihood,
       .has_partial_mean = meaning.normalization.has_partial_mean},
      field(offsetof(FitSummary, is_far_from_minimum)).eq(1).sum().item<int64_t>()};
  if (meaning.is_robust && !meaning.is_likelihood && has_squares) {
    in_chunks(problems_where(has_converged),
              [&](const SomeFits& fits) { fits.make_robust(review.errors); });
  }
  return review;
}

}  // namespace torchqn::detail::batch
