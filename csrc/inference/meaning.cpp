// Squares with unknown noise need no scale, since the residuals show it. Everything else does: a
// mean is a sum over N, and -2 log L twice -log L. Each such reading is a factor on the loss, and
// each predicts a number that should be near 1.
//
// For squares with known errors that is the reduced chi-square. For a summed negative
// log-likelihood, the scores' products B have the Hessian H as their expectation (Bartlett 1953),
// so it is each eigenvalue of H^-1 B. A wrong factor multiplies all of those. Heavy tails raise
// only some and a prior lowers only some, so a reading is contradicted only if they are all too
// large, or all too small.
#include "inference/meaning.h"

#include <numbers>

#include "residuals/loss/observations.h"

namespace torchqn::detail {
namespace {

using Failure = Meaning::Failure;

Meaning failed(Failure failure, const auto&... words) {
  return {.words = c10::str(std::setprecision(3), words...), .failure = failure};
}

double entry(const Tensor& vector, int64_t fit) { return vector.accessor<double, 1>()[fit]; }

/// A factor that makes the loss chi-square, or a negative log-likelihood.
struct Scale {
  double factor;
  bool is_mean;
  const char* words;
};

/// The one of `scales` that the data bear out. A mean beyond doubt rules out the others.
std::optional<Scale> chosen_scale(std::vector<Scale> scales, const Normalization& normalization,
                                  const std::function<bool(double)>& is_borne_out) {
  std::erase_if(scales, [&](const Scale& own) {
    return !is_borne_out(own.factor) || (normalization.is_plain_mean() && !own.is_mean);
  });
  return scales.size() == 1 ? std::optional(scales[0]) : std::nullopt;
}

class SquaresOfFit {
 public:
  SquaresOfFit(const FitEvidence& evidence, const SquaresEvidence& squares, int64_t fit)
      : evidence_(evidence),
        squares_(squares),
        sums_(squares.sums.accessor<double, 2>()[fit]),
        finding_(squares.analysis.findings()[fit]),
        observations_(entry(squares.analysis.fits().observations, fit)),
        freedom_(observations_ -
                 (squares.tuned ? squares.tuned->effective_parameters : finding_.free_values)),
        observed_squares_(entry(squares.analysis.fits().sums_of_squares, fit)),
        all_squares_(entry(squares.all_squares, fit)),
        loss_(entry(squares.losses, fit)) {}

  [[nodiscard]] bool is_robust() const { return sums_[Sum::kDeparture] > 0; }
  [[nodiscard]] bool has_hubers_covariance() const {
    return std::isfinite(sums_[Sum::kSlopes]) && !finding_.undetermined_value;
  }
  /// Whether the loss is its squares plus some constant, and no other function of them.
  [[nodiscard]] bool is_additive() const {
    return !is_robust() && (squares_.has_constant_weights || !has_constant());
  }

  [[nodiscard]] Meaning meaning(const ErrorOptions& options) const {
    const bool is_known =
        options.kind ? options.kind == LossKind::ChiSquare : options.absolute_sigma;
    const std::optional<Scale> scale =
        options.kind == LossKind::ChiSquare
            ? Scale{.factor = evidence_.ranks, .is_mean = false, .words = "chi-square"}
            : known_scale();
    Meaning meaning = is_known ? with_known_noise(scale) : with_unknown_noise();
    if (meaning.failure == Failure::None && finding_.undetermined_value) {
      return failed(Failure::Undetermined, "the parameters are not determined by the data: value ",
                    *finding_.undetermined_value,
                    " has no effect on the residuals, or one that other values can undo");
    }
    meaning.degrees_of_freedom = freedom_;
    meaning.reduced_chi_square = scale && freedom_ > 0 && squares_.knows_squares
                                     ? scale->factor * observed_squares_ / freedom_
                                     : NAN;
    // Observations that differ in their weights leave that of a new one open.
    meaning.noise_variance = is_robust() ? NAN : meaning.factor / common_value(Sum::kPrecisions);
    return meaning;
  }

 private:
  using Sum = SquareSum;

  [[nodiscard]] bool has_constant() const {
    return !(std::abs(loss_ - all_squares_) <= 1e-3 * all_squares_);
  }

  /// From the count of some positive numbers, their sum and that of their logarithms: their value
  /// if all are equal, or else NaN.
  [[nodiscard]] double common_value(Sum first) const {
    const double mean = sums_[first + 1] / sums_[first];
    return std::abs(std::log(mean) - (sums_[first + 2] / sums_[first])) < 1e-6 ? mean : NAN;
  }

  [[nodiscard]] Meaning with_unknown_noise() const {
    if (!squares_.knows_squares) {
      return failed(Failure::Misuse,
                    "the noise cannot be estimated from correlated residuals whose loss has a "
                    "constant added. Leave the constant out");
    }
    if (freedom_ <= 0) {
      return failed(Failure::Undetermined,
                    "the parameters are not determined by the data: there are ",
                    static_cast<int64_t>(finding_.free_values), " of them, and only ",
                    static_cast<int64_t>(observations_), " residuals");
    }
    if (const auto& tuned = squares_.tuned) {
      const double precision = sums_[Sum::kPrecisions + 1] / sums_[Sum::kPrecisions];
      return {.factor = std::pow(tuned->deviation, 2) * (std::isfinite(precision) ? precision : 1),
              .words = "a sum of squares with a tuned weight decay"};
    }
    if (!is_robust()) {
      return {.factor = observed_squares_ / freedom_,
              .words = "a sum of squares with unknown noise"};
    }
    // With psi the derivative of the robust function, the factor is (Huber 1981, section 7.6)
    // K^2 [sum psi^2 / (N - n)] / mean(psi')^2, where K = 1 + (n / N) var(psi') / mean(psi')^2.
    const double mean = sums_[Sum::kSlopes] / observations_;
    if (!(mean > 0)) {
      return failed(Failure::Undetermined,
                    "the covariance is not determined, because the robust loss treats most "
                    "residuals as outliers. Raise its scale");
    }
    const double spread = (sums_[Sum::kSquaredSlopes] / observations_ / (mean * mean)) - 1;
    const double correction = 1 + (finding_.free_values / observations_ * spread);
    return {.factor = std::pow(correction / mean, 2) * sums_[Sum::kSquaredInfluences] / freedom_,
            .words = "a robust function of residuals with unknown noise"};
  }

  [[nodiscard]] Meaning with_known_noise(const std::optional<Scale>& scale) const {
    if (!is_additive()) {
      return failed(
          Failure::Misuse,
          "absolute_sigma needs a loss that is chi-square itself: the sum of the squares of the "
          "residuals over their standard deviations. This one is a robust loss, or "
          "another function of the squares. Return that sum, or leave absolute_sigma out");
    }
    if (!scale) {
      return failed(Failure::Contradicted,
                    "absolute_sigma leaves open what this loss is, because it has a factor or a "
                    "constant. As written, its reduced chi-square would be ",
                    evidence_.ranks * observed_squares_ / freedom_,
                    ". Pass kind='chi_square' if it is chi-square or -2 log L as written, or "
                    "kind='likelihood' if it is -log L. Or return the residuals over their "
                    "standard deviations");
    }
    return {.factor = 1 / scale->factor, .words = scale->words};
  }

  /// The factor that makes the squares chi-square, if the loss or the data settle it.
  [[nodiscard]] std::optional<Scale> known_scale() const {
    const Normalization& normalization = evidence_.normalization;
    const Scale as_written = {.factor = evidence_.ranks, .is_mean = false, .words = "chi-square"};
    const double weight = common_value(Sum::kWeights);
    const auto is_unit = [&](double factor) { return std::abs((factor * weight) - 1) < 1e-6; };
    if (!is_additive()) {
      return std::nullopt;
    }
    // With weights of 1 the residuals are as the user has scaled them, and a constant changes
    // nothing.
    if (is_unit(as_written.factor)) {
      return as_written;
    }
    std::vector<Scale> scales = {as_written};
    if (const double count = is_unit(observations_) ? observations_ : normalization.count;
        count > evidence_.ranks) {
      scales.push_back({.factor = count, .is_mean = true, .words = "the mean of chi-square"});
    }
    // Half of chi-square is a negative log-likelihood, which may have its constant or not.
    for (const Scale& own : std::vector(scales)) {
      if (has_constant() || is_unit(2 * own.factor) ||
          std::abs((2 * own.factor * normalization.whole_factor / evidence_.ranks) - 1) < 1e-6) {
        scales.push_back({.factor = 2 * own.factor,
                          .is_mean = own.is_mean,
                          .words = own.is_mean ? "the mean of a Gaussian negative log-likelihood"
                                               : "a Gaussian negative log-likelihood"});
      }
    }
    if (const auto found = std::ranges::find_if(
            scales,
            [&](const Scale& own) { return has_constant() && has_gaussian_constant(own.factor); });
        found != scales.end()) {
      return *found;
    }
    // Chi-square scatters by sqrt(2 / freedom), and the user's deviations may be rough. A factor of
    // 2 must still show.
    const double tolerance = std::max(1.4, std::exp(4 * std::sqrt(2 / std::max(freedom_, 1e-3))));
    const auto is_borne_out = [&](double factor) {
      return freedom_ <= 0 ||
             std::abs(std::log(factor * observed_squares_ / freedom_)) < std::log(tolerance);
    };
    // Weights for each point are taken as they are, unless they seem to hold that half.
    if (scales.size() == 1 && !normalization.has_other_factor &&
        !is_borne_out(2 * as_written.factor)) {
      return as_written;
    }
    const std::optional<Scale> found = chosen_scale(scales, normalization, is_borne_out);
    // As in curve_fit, deviations that are simply wrong are the user's business.
    const bool is_just_off = !found && !has_constant() && normalization.is_plain_mean() &&
                             !is_borne_out(as_written.factor);
    return is_just_off ? std::optional(scales.back()) : found;
  }

  /// Whether the loss times `factor` is the sum of (r / s)^2 + log(s^2), with or without the 2 pi.
  [[nodiscard]] bool has_gaussian_constant(double factor) const {
    const double constant = factor * (loss_ - all_squares_);
    const double of_deviations = -sums_[Sum::kPrecisions + 2] - (observations_ * std::log(factor));
    const double tolerance = 1e-5 * (std::abs(constant) + (factor * all_squares_));
    return std::abs(constant - of_deviations) < tolerance ||
           std::abs(constant - of_deviations - (observations_ * std::log(2 * std::numbers::pi))) <
               tolerance;
  }

  const FitEvidence& evidence_;
  const SquaresEvidence& squares_;
  at::TensorAccessor<double, 1> sums_;
  const FitAnalysis::Finding& finding_;
  double observations_;
  double freedom_;
  double observed_squares_;
  double all_squares_;
  double loss_;
};

Meaning tested_likelihood(const FitEvidence& evidence, const HessianEvidence& hessian,
                          int64_t fit) {
  const Normalization& normalization = evidence.normalization;
  std::vector<Scale> scales = {
      {.factor = evidence.ranks, .is_mean = false, .words = "a negative log-likelihood"}};
  double count = normalization.count;
  if (hessian.scatter.defined() && count == 1) {
    // The mean may lie under another function, as in log(s) + mse / s^2, or leave out the points
    // that are masked.
    const double observations = entry(hessian.observations, fit);
    count = std::abs((normalization.whole_factor * observations) - 1) < 1e-6 ? observations
                                                                             : hessian.mean_count;
  }
  if (count > evidence.ranks) {
    scales.push_back(
        {.factor = count, .is_mean = true, .words = "the mean of a negative log-likelihood"});
  }
  const auto as_meaning = [](const Scale& own) {
    return Meaning{
        .matrix = Meaning::Matrix::Hessian, .factor = 1 / own.factor, .words = own.words};
  };
  constexpr const char* kAdvice =
      "Pass kind='likelihood' if it is -log L as written, kind='chi_square' if it is chi-square or "
      "-2 log L, or kind='sandwich' for any sum of independent terms";
  const auto has_odd_factor = [&](double scale) {
    const double left = normalization.whole_factor * scale / evidence.ranks;
    // A half is part of any Gaussian density.
    return !normalization.is_plain_mean() && std::abs(left - 1) > 1e-6 &&
           std::abs(left - 0.5) > 1e-6;
  };
  if (!hessian.scatter.defined()) {
    // The data can say nothing, so the graph must leave no doubt.
    if ((scales.size() == 1 && !has_odd_factor(evidence.ranks)) || normalization.is_plain_mean()) {
      Meaning meaning = as_meaning(scales.back());
      meaning.words += ", which the data cannot test";
      return meaning;
    }
    return failed(
        Failure::Contradicted,
        "this loss has a factor, and no terms by which the data could tell what that means. ",
        kAdvice);
  }
  const auto scatter = hessian.scatter.accessor<double, 2>()[fit];
  // Scatter from few observations is itself uncertain, and more often too small than too large. In
  // simulations of twenty models, about 1 right likelihood in 5,000 was beyond each of these
  // limits. No model of real data is exact, so they stay some way from 1.
  const double spread = 1 / std::sqrt(scatter[3]);
  const double most = std::max(1.5, std::exp(2 * spread));
  const double least = std::min(1 / 1.5, std::exp(-5.5 * spread));
  const auto is_borne_out = [&](double factor) {
    // A factor that is written out may be part of the density or not. If the data would rather do
    // without it, less evidence is enough.
    const double departure = std::abs(std::log(factor * scatter[1]));
    const bool prefers_none =
        has_odd_factor(factor) &&
        departure >
            std::max(std::abs(std::log(evidence.ranks * scatter[1] / normalization.whole_factor)),
                     -std::log(least) / 3);
    return !prefers_none && factor * scatter[0] < most && factor * scatter[2] > least;
  };
  // A 2 on the whole loss is usually that of -2 log L.
  const auto may_be_doubled = [&](double factor) {
    return std::abs((normalization.whole_factor * factor / evidence.ranks) - 2) < 1e-6 &&
           is_borne_out(factor / 2);
  };
  if (const std::optional<Scale> found = chosen_scale(scales, normalization, is_borne_out);
      found && !may_be_doubled(found->factor)) {
    return as_meaning(*found);
  }
  if (std::ranges::any_of(hessian.factors,
                          [&](const Tensor& own) { return are_counts(own[fit]); }) &&
      !has_odd_factor(evidence.ranks)) {
    return as_meaning(scales[0]);
  }
  return failed(Failure::Contradicted,
                "the data do not bear out that this loss is a negative log-likelihood. The scatter "
                "of its terms suggests ",
                evidence.ranks * scatter[1], " times one, or a model that does not fit. ", kAdvice);
}

}  // namespace

std::optional<Meaning> meaning_of_squares(const FitEvidence& evidence, int64_t fit,
                                          const ErrorOptions& options) {
  TORCH_CHECK_VALUE(!options.absolute_sigma || (options.kind != LossKind::LeastSquares &&
                                                options.kind != LossKind::Sandwich),
                    "absolute_sigma says that the noise is known, and this kind estimates it from "
                    "the data. Pass one of the two");
  if (!evidence.squares || options.kind == LossKind::Likelihood ||
      options.kind == LossKind::Sandwich ||
      (evidence.squares->is_other.defined() &&
       evidence.squares->is_other.accessor<bool, 1>()[fit])) {
    return std::nullopt;
  }
  const SquaresOfFit own(evidence, *evidence.squares, fit);
  // Huber's covariance is for one kind of function of squares. Any other may be a likelihood.
  if (own.is_robust() && !options.kind && !own.has_hubers_covariance()) {
    return std::nullopt;
  }
  return options.kind == LossKind::ChiSquare && !own.is_additive()
             ? std::nullopt
             : std::optional(own.meaning(options));
}

Meaning meaning_by_hessian(const FitEvidence& evidence, const HessianEvidence& hessian, int64_t fit,
                           const ErrorOptions& options) {
  using enum Meaning::Matrix;
  const auto is_nan = [fit](const Tensor& matrices) {
    return matrices.size(1) > 0 && std::isnan(matrices.accessor<double, 3>()[fit][0][0]);
  };
  if (is_nan(hessian.inverses)) {
    return failed(Failure::Undetermined,
                  "the Hessian is not positive definite, so the parameters are not determined by "
                  "the data, or are not at a minimum");
  }
  if (!options.kind && (!hessian.free_values.defined() || entry(hessian.free_values, fit) > 0)) {
    return tested_likelihood(evidence, hessian, fit);
  }
  if (options.kind.value_or(LossKind::Likelihood) == LossKind::Likelihood) {
    return {.matrix = Hessian, .factor = 1 / evidence.ranks, .words = "a negative log-likelihood"};
  }
  if (options.kind == LossKind::ChiSquare) {
    return {.matrix = Hessian, .factor = 2 / evidence.ranks, .words = "chi-square"};
  }
  if (!hessian.observations.defined()) {
    return failed(Failure::Misuse,
                  "this kind needs a loss that adds up a tensor of independent terms, with more "
                  "entries than there are parameters, and a run that has ended on its graph");
  }
  if (options.kind == LossKind::Sandwich) {
    return is_nan(hessian.sandwiches)
               ? failed(Failure::Undetermined,
                        "kind='sandwich' needs each observation's whole term, but these do not "
                        "scatter in every direction, or a part of them is summed apart. Let the "
                        "loss be the sum of one tensor")
               : Meaning{.matrix = Sandwich, .factor = 1, .words = "a sum of independent terms"};
  }
  const double freedom = entry(hessian.observations, fit) - entry(hessian.free_values, fit);
  if (!(freedom > 0 && entry(hessian.losses, fit) >= 0)) {
    return failed(
        Failure::Undetermined,
        "kind='least_squares' needs a loss that is not negative, and more terms than parameters");
  }
  return {.matrix = Hessian,
          .factor = 2 * entry(hessian.losses, fit) / freedom,
          .words = "a sum of squares with unknown noise",
          .degrees_of_freedom = freedom};
}

}  // namespace torchqn::detail
