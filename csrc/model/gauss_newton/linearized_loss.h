#pragma once

#include "model/fit/fit_analysis.h"
#include "model/gauss_newton/linearization.h"
#include "model/gauss_newton/simulation.h"
#include "model/gauss_newton/solvers/solver_table.h"
#include "objective/objective.h"
#include "residuals/jacobian/find_jacobian.h"
#include "residuals/loss/residuals.h"

namespace torchqn::detail {

/// How far a step may go in each value, as whole vectors in the wide dtype.
struct StepLimits {
  Tensor lower;
  Tensor upper;
  /// The values whose bounds are equal, or which the gradient presses against one.
  Tensor is_pressed;
};

struct ReadLoss {
  std::shared_ptr<Residuals> squares;
  /// It may be still to be found.
  std::optional<FoundJacobian> jacobian = std::nullopt;
  /// Null unless that is from differences.
  std::shared_ptr<const Differences> differences = nullptr;
};

/// The objective's last evaluation as a Linearization, with what else the loss's graph has told.
/// This is where the part that reads the loss meets the part that differentiates it.
class LinearizedLoss {
 public:
  /// It throws if the loss has no Gauss-Newton matrix, or if the solver cannot keep within its
  /// memory. `simulation` may be null, and so may the structure of an `earlier` point.
  LinearizedLoss(Objective& objective, const Point& point, JacobianFinder& finder,
                 Simulation* simulation, SolverOptions options,
                 std::shared_ptr<const SparseStructure> earlier);

  [[nodiscard]] const Linearization& linear() const { return *linear_; }
  [[nodiscard]] const Layout& layout() const { return squares_->leaves().layout(); }
  /// This rank's squares.
  [[nodiscard]] const Residuals& squares() const { return *squares_; }
  /// The whole of it, in the wide dtype.
  [[nodiscard]] const Tensor& point() const { return point_; }
  /// Whether it has so few values that factoring its matrix costs less than finding J. Such a model
  /// can afford a factorisation for each trial, and one of J itself to judge where a run has ended.
  static bool is_small(const VectorSpace& space) { return space.shape().whole_size <= 500; }
  [[nodiscard]] bool is_small() const { return is_small(layout().space()); }
  /// Whether it is judged by a SparseFit, and not by its `analysis`.
  [[nodiscard]] bool is_large_and_sparse() const { return budget_.sparse && !is_small(); }
  /// The diagonal of J'J + D. It is an estimate if J has no rows. All ranks must ask together.
  [[nodiscard]] const Tensor& column_squares() const;
  /// The same and then r'r, as numbers that all ranks agree on.
  [[nodiscard]] std::vector<double> squares_on_host() const;
  /// It is made once, at the first call. All ranks must ask together.
  [[nodiscard]] const FitAnalysis& analysis() const;
  /// r at the point of a later evaluation. Undefined if its squares have other shapes.
  [[nodiscard]] Tensor residuals_of(const Objective& objective) const;

  /// Null without bounds.
  [[nodiscard]] const StepLimits* limits() const { return limits_ ? &*limits_ : nullptr; }
  [[nodiscard]] const SolverBudget& budget() const { return budget_; }

  /// For each parameter, on this rank.
  [[nodiscard]] const std::vector<JacobianMethod>& methods() const { return methods_; }
  [[nodiscard]] const std::optional<Detour>& detour() const { return detour_; }
  /// Null unless some columns are from differences.
  [[nodiscard]] const Differences* differences() const { return differences_.get(); }
  /// These hold if they do on any rank: the model has layers, the weights depend on the
  /// residuals, and the loss is a likelihood.
  [[nodiscard]] bool is_network() const { return is_network_; }
  [[nodiscard]] bool is_robust() const { return is_robust_; }
  [[nodiscard]] bool is_likelihood() const { return is_likelihood_; }
  /// What weight decay adds to the diagonal of the Hessian. Undefined if there is none.
  [[nodiscard]] const Tensor& decays() const { return decays_; }
  /// Whether J is only a root of Newton's matrix, so that its rows are no observations.
  [[nodiscard]] bool is_newtons() const { return is_newtons_; }

 private:
  /// Reads this rank's squares, and returns each rank's number of rows.
  std::vector<int64_t> read_loss(const Objective& objective, const LossGraph& graph);
  std::shared_ptr<const Jacobian> find_jacobian(Objective& objective, const Point& point,
                                                JacobianFinder& finder, Simulation* simulation,
                                                int64_t all_rows);

  std::shared_ptr<Residuals> squares_;
  std::unique_ptr<Linearization> linear_;
  Tensor point_;
  Tensor decays_;
  mutable Tensor column_squares_;
  mutable std::optional<FitAnalysis> analysis_;
  std::optional<StepLimits> limits_;
  SolverBudget budget_;
  std::vector<JacobianMethod> methods_;
  std::optional<Detour> detour_;
  std::shared_ptr<const Differences> differences_;
  bool has_penalty_terms_ = false;
  bool is_network_ = false;
  bool is_robust_ = false;
  bool is_likelihood_ = false;
  bool is_newtons_ = false;
};

}  // namespace torchqn::detail
