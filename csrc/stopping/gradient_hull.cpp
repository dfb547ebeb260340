#include "stopping/gradient_hull.h"

#include <algorithm>
#include <numeric>

namespace torchqn::detail {
namespace {

using Matrix = std::vector<std::vector<double>>;

/// Moves weights that sum to 1 towards the shortest mixture of some vectors, given their inner
/// products. Each move is between two of them (Mitchell, Demyanov and Malozemov 1974).
void shorten_mixture(const Matrix& gram, std::vector<double>& weights) {
  constexpr int kMostMoves = 20000;
  std::vector<double> slopes;
  for (const std::vector<double>& row : gram) {
    slopes.push_back(std::inner_product(row.begin(), row.end(), weights.begin(), 0.0));
  }
  for (int move = 0; move < kMostMoves; ++move) {
    const size_t to = std::ranges::min_element(slopes) - slopes.begin();
    size_t from = to;
    for (size_t i = 0; i < slopes.size(); ++i) {
      from = weights[i] > 0 && slopes[i] > slopes[from] ? i : from;
    }
    const double distance = gram[from][from] - (2 * gram[from][to]) + gram[to][to];
    if (!(distance > 0)) {
      return;
    }
    const double shift = std::min(weights[from], (slopes[from] - slopes[to]) / distance);
    weights[from] -= shift;
    weights[to] += shift;
    for (size_t i = 0; i < slopes.size(); ++i) {
      slopes[i] += shift * (gram[to][i] - gram[from][i]);
    }
  }
}

}  // namespace

double gain_at_kink(Workspace& workspace, const Tensor& widths, const NewtonProbeState& probe,
                    int64_t most_evaluations) {
  using namespace threshold;
  const double unit = probe.probe_loss_change;
  const VectorSpace& space = workspace.space;
  const Point& point = workspace.current;
  const Point& trial = workspace.trial;
  const int64_t most =
      std::min({most_evaluations, kMixedGradients, kMixedValues / space.shape().whole_size});

  // In units of the widths and of the loss's change over one, each with how far below the point its
  // tangent passes.
  std::vector<Tensor> gradients;
  std::vector<double> errors;
  std::vector<double> weights;
  Matrix gram;
  double steepest = 0;
  const auto add = [&](const Tensor& gradient, double error) {
    gradients.push_back((gradient * widths).div_(unit));
    steepest = std::max(steepest, space.largest(gradients.back()));
    errors.push_back(error);
    weights.push_back(weights.empty() ? 1 : 0);
    gram.push_back(space.dots(gradients, gradients.back()).column(0, std::ssize(gradients)));
    for (size_t i = 0; i + 1 < gram.size(); ++i) {
      gram[i].push_back(gram.back()[i]);
    }
  };

  double gain = std::numeric_limits<double>::infinity();
  add(point.gradient, 0);
  for (int64_t probes = 0; probes < most; ++probes) {
    const Summary mixture = space.summary(space.combine(workspace.direction, gradients.front(),
                                                        TensorList(gradients).slice(1), weights));
    const double error = std::inner_product(errors.begin(), errors.end(), weights.begin(), 0.0);
    const double slope = mixture.largest() * unit / probe.relative_probe_size;
    // The widths of entries near zero can be far below their natural sizes, and the slope with
    // them. At a minimum the gradients also cancel, whatever their units.
    if (mixture.largest() <= kUncancelledShare * steepest) {
      gain = std::min(gain, error + slope);
    }
    if (!(slope > error) || !mixture.is_finite()) {
      break;
    }
    workspace.direction.div_(-mixture.largest()).mul_(widths);
    workspace.objective.evaluate_along(workspace.trial, point, workspace.direction, 1,
                                       /*keep_graph=*/false);
    // If the loss still falls there, no mixture can vanish.
    if (!trial.is_finite() ||
        trial.summary.dot() < -unit * mixture.squares() / mixture.largest() / 2) {
      break;
    }
    const double tangent = space.dots(trial.gradient, trial.x - point.x).at(0, 0);
    add(trial.gradient, std::abs(point.value - trial.value + tangent));
    shorten_mixture(gram, weights);
  }
  return gain;
}

}  // namespace torchqn::detail
