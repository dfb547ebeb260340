// What the error bars of some fits are found from. All is on the host in float64, with a row for
// each fit.
#pragma once

#include "inference/scores.h"
#include "model/fit/fit_analysis.h"
#include "residuals/loss/normalization.h"

namespace torchqn::detail {

struct TunedNoise {
  double effective_parameters;
  double deviation;
};

/// Of a loss that is made of squares.
struct SquaresEvidence {
  /// Under a robust loss, with the nominal weights.
  FitAnalysis analysis;
  /// Those of WeightedSquares::sums.
  Tensor sums;
  Tensor losses;
  /// With the penalties.
  Tensor all_squares;
  /// Whether the weights are constants, so that the loss is its squares plus some constant.
  bool has_constant_weights = true;
  /// False for correlated residuals beside a constant, whose squares cannot be told from it.
  bool knows_squares = true;
  /// The fits that have turned out not to be squares. Undefined if there are none.
  Tensor is_other = {};
  /// The noise that has been found with a tuned weight decay.
  std::optional<TunedNoise> tuned = std::nullopt;
};

/// Of any smooth loss, from its Hessian H.
struct HessianEvidence {
  struct Source {
    /// With their graph.
    Tensor losses;
    const Leaves& leaves;
    Tensor is_held;
    /// On the losses.
    double factor = 1;
    /// What weight decay adds to the diagonal of H. Undefined if there is none.
    Tensor decays = {};
    /// Brings a tensor to the host, summed over the ranks.
    std::function<Tensor(const Tensor&)> summed = wide_on_host;
  };
  static HessianEvidence of(const Source& source, bool needs_scores);

  /// With zeros for a value that is held. NaN where H is not positive definite.
  Tensor inverses;
  /// Newton's, to the minimum. Undefined if H is only Gauss-Newton's matrix.
  Tensor steps = {};
  Tensor losses = {};
  Tensor free_values = {};

  // The rest is undefined unless the loss has terms, whose scores g_i sum to B = sum g_i g_i'.
  Tensor observations = {};
  /// H^-1 B H^-1, from scores whose mean has been taken out. NaN where they do not scatter,
  /// or seem to be only parts of the terms.
  Tensor sandwiches = {};
  /// The least, the mean and the largest eigenvalue of H^-1 B, and the number of observations that
  /// carry them.
  Tensor scatter = {};
  std::vector<Tensor> factors = {};
  double mean_count = 1;
};

struct FitEvidence {
  Normalization normalization;
  /// The objective is the mean of their losses.
  double ranks = 1;
  /// Empty unless the loss is made of squares.
  std::optional<SquaresEvidence> squares = std::nullopt;
  /// It is called once at most.
  std::function<HessianEvidence(bool needs_scores)> hessian = {};
};

}  // namespace torchqn::detail
