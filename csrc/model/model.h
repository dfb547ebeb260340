#pragma once

#include <torchqn/report.h>

#include <limits>
#include <optional>

#include "model/fit/fit_assessment.h"
#include "model/safeguards.h"
#include "objective/workspace.h"

namespace torchqn::detail {

/// What the length of a direction says about how far to go.
enum class Length : std::uint8_t {
  Newton,        ///< A unit step is the model's minimum.
  Overshooting,  ///< The same, but the model tends to overshoot.
  Guessed,       ///< `first_step` is a cautious guess.
  NotYetScaled,  ///< The length is arbitrary until the model has a pair.
  NeverScaled,   ///< It always is, as for gradient and conjugate directions.
};

/// Describes the direction that a model has written to the workspace.
struct Direction {
  /// Its `dot()` is the slope of the objective along the direction.
  Summary summary;
  Length length;
  /// Whether it is -Hg for the model's H.
  bool follows_model = true;
  /// Whether it may rightly point uphill, as a heavy ball's does.
  bool has_momentum = false;
  double first_step = 1;
  /// The step at which it leaves the box.
  double longest_step = std::numeric_limits<double>::infinity();
};

/// A curvature pair on its way into a model, which may keep the two vectors and leave others of the
/// same size in their place.
struct Pair {
  Tensor& s;
  Tensor& y;
  /// The point that the next direction will probably start from.
  const Point& next;
  /// If true, `s` and `y` still hold the point and the gradient at the start of the step to
  /// `next`. That lets a compact model subtract them within its pass over the history.
  bool is_unsubtracted = false;
  /// s'Bs, where the step shows it.
  std::optional<double> model_curvature = std::nullopt;
  /// The multiple of -Hg that the step was, if it was one.
  std::optional<double> model_step = std::nullopt;
  /// The squared norm of the gradient at the start of the step.
  double start_squares = 0;
  /// The id of the point at the start of the step.
  uint64_t start_id = 0;

  void subtract(const VectorSpace& space) {
    if (std::exchange(is_unsubtracted, false)) {
      space.combine(s, s, next.x, {-1.0, 1.0});
      space.combine(y, y, next.gradient, {-1.0, 1.0});
    }
  }
};

struct FitMinimum : FitAssessment {
  /// The step to it, as a vector of this rank.
  Tensor step;
};

/// Stores curvature, and turns a gradient into a direction.
class Model : public Part {
 public:
  /// Whether its direction is that of steepest descent.
  [[nodiscard]] virtual bool is_empty() const = 0;

  /// Writes the direction for a line search. Unless overridden, it is that of steepest descent.
  virtual Direction direction(Workspace& workspace, const Point& origin);

  /// The minimum of the model within `radius`, for the models that serve a trust region. It is
  /// written to the workspace's direction, and the result has its summary and p'Bp.
  struct Proposal {
    /// `result` is that of the pass that wrote the step.
    static Proposal read(const VectorSpace& space, const Tensor& result, double curvature);

    Summary summary;
    double curvature;
  };
  virtual Proposal minimize_within(Workspace& workspace, const Point& origin, double radius);

  /// Returns false if the pair was skipped.
  virtual bool update(Workspace& /*workspace*/, Pair& /*pair*/) { return true; }

  /// At the current point, with the parameters that are coarser than `epsilon` held. Empty unless
  /// the model is that of a small fit whose parameters are determined.
  virtual std::optional<FitMinimum> assess_fit(Workspace& /*workspace*/, double /*epsilon*/) {
    return std::nullopt;
  }

  /// Called when a run has converged or cannot go on, while the closure can still be used.
  virtual Degeneracy end_run(Workspace& /*workspace*/) { return Degeneracy::None; }

  /// out = H vector. An empty model is the identity.
  virtual void inverse_product(Tensor& out, const Tensor& vector);
  virtual Spectrum spectrum();
};

/// The identity as a model, whose direction is that of steepest descent.
class Identity final : public Model {
 public:
  struct Config {
    Length length;
  };

  explicit Identity(const VectorSpace& /*space*/) {}
  void configure(Config config) { config_ = config; }

  [[nodiscard]] bool is_empty() const override { return true; }
  Direction direction(Workspace& workspace, const Point& origin) override;

 private:
  Config config_ = {.length = Length::NotYetScaled};
};

/// -g, or with bounds, the way to its projection.
Direction steepest_descent(Workspace& workspace, const Point& origin, Length length);

/// How long a first step should be when nothing is known but the gradient. `summary` is of that.
/// It overwrites the trial point.
double initial_step_length(Workspace& workspace, const Point& origin, const Tensor& gradient,
                           const Summary& summary);

/// The threshold of the cautious pair tests (Berahas, Jahani, Richtárik and Takáč 2022).
constexpr double kCaution = 1e-8;

Spectrum spectrum_of(const std::vector<double>& eigenvalues);

}  // namespace torchqn::detail
