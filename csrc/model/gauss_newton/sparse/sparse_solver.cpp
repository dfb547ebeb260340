#include "model/gauss_newton/sparse/sparse_solver.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/ones_like.h>

#include "model/gauss_newton/sparse/sparse_system.h"
#include "residuals/probes.h"

namespace torchqn::detail {
namespace {

class SparseSolver final : public DampedSolver {
 public:
  explicit SparseSolver(const DampedProblem& problem)
      : linear_(problem.linear),
        scales_(problem.scales.defined() ? problem.scales
                                         : at::ones_like(linear_.penalty_curvatures())),
        system_(*SparseJacobian::of(linear_.jacobian()), problem.budget.sparse, problem.poll) {}

  void factor(double damping) override {
    added_ = linear_.penalty_curvatures().add(scales_, damping);
    system_.set_diagonal(added_);
  }

  [[nodiscard]] Solution solve(const Tensor& residuals, const Tensor& slopes) const override {
    const Jacobian& jacobian = linear_.jacobian();
    const auto [vector, is_truncated] =
        system_.solve(jacobian.transposed_times(residuals).add_(slopes));
    facts.is_truncated = is_truncated;
    const Tensor step = vector.neg().to(residuals.options());
    return {.step = step, .image = jacobian.times(step)};
  }

  [[nodiscard]] double hat_trace() const override {
    if (system_.can_factor()) {
      return static_cast<double>(added_.numel()) -
             system_.inverse_diagonal().dot(wide_on_host(added_)).item<double>();
    }
    // For random signs w, w'Hw is the trace of H on average (Hutchinson 1990).
    const Tensor signs = random_like(linear_.residuals()).sign_();
    const Tensor target = wide_on_host(linear_.jacobian().transposed_times(signs));
    return system_.solve(target).vector.dot(target).item<double>();
  }

 private:
  const Linearization& linear_;
  Tensor scales_;
  Tensor added_;
  mutable SparseSystem system_;
};

}  // namespace

std::unique_ptr<DampedSolver> SparseKind::prepare(const DampedProblem& problem) {
  return std::make_unique<SparseSolver>(problem);
}

}  // namespace torchqn::detail
