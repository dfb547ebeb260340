#pragma once

#include "model/gauss_newton/linearized_loss.h"
#include "model/model.h"
#include "objective/gradient_source.h"

namespace torchqn::detail {

/// The Gauss-Newton model of a sum of squares. It is made anew at each point, from autograd's
/// graph.
class GaussNewton final : public Model, public GradientSource {
 public:
  using Config = SolverOptions;

  explicit GaussNewton(const VectorSpace& space) : space_(space) {}
  void configure(Config config);

  /// The model at a point. It evaluates the objective there again unless that was its last call.
  const LinearizedLoss& linearize(Workspace& workspace, const Point& point);
  /// The last one. It throws if there is none.
  [[nodiscard]] const LinearizedLoss& last(const char* function) const;

  /// That of the last model, if a run has ended there and its values are few enough for a Hessian.
  /// Otherwise null.
  [[nodiscard]] const LossGraph* final_graph() const { return final_graph_.get(); }

  // The gradient comes from the Jacobian wherever that is cheaper than a backward pass.
  Closure::Result evaluate(const Objective& objective, bool is_first) override {
    final_graph_ = is_first ? nullptr : final_graph_;
    return simulation_.evaluate(objective, is_first);
  }
  Closure::Result add_gradients(Objective& objective, const Point& point, LossGraph graph) override;
  [[nodiscard]] bool takes_differences() const override { return simulation_.is_in_use(); }

  [[nodiscard]] bool is_empty() const override { return false; }
  std::optional<FitMinimum> assess_fit(Workspace& workspace, double epsilon) override;
  /// It takes the model at the last point, so that the covariance is that of the solution.
  Degeneracy end_run(Workspace& workspace) override;

 private:
  const VectorSpace& space_;
  Config config_{};
  JacobianFinder finder_;
  std::shared_ptr<const SparseStructure> sparse_structure_;
  Simulation simulation_;
  bool has_warned_of_detour_ = false;
  std::optional<LinearizedLoss> linearization_;
  std::shared_ptr<const LossGraph> final_graph_;
  /// Of the point that it is for.
  uint64_t point_id_ = 0;
};

}  // namespace torchqn::detail
