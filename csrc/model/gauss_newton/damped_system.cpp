#include "model/gauss_newton/damped_system.h"

#include "model/gauss_newton/dense_solvers.h"

namespace torchqn::detail {

DampedSystem::DampedSystem(const Linearization& linear, Tensor scales, double damping)
    : linear_(linear),
      scales_(std::move(scales)),
      first_damping_(damping),
      solver_(std::make_unique<CholeskySolver>(linear, scales_, damping)) {}

SolverMemory DampedSystem::memory_for(int64_t rows, int64_t columns, at::Device device) {
  const SolverMemory first = CholeskySolver::memory_for(rows, columns, device);
  const SolverMemory second = QrSolver::memory_for(rows, columns, device);
  return {.matrices = std::max(first.matrices, second.matrices),
          .blocks = std::max(first.blocks, second.blocks)};
}

void DampedSystem::factor(double damping) {
  if (!solver_->factor(damping)) {
    solver_ = std::make_unique<QrSolver>(linear_, scales_, first_damping_);
    solver_->factor(damping);
  }
}

}  // namespace torchqn::detail
