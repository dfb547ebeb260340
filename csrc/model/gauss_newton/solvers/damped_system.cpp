#include "model/gauss_newton/solvers/damped_system.h"

#include "model/gauss_newton/low_rank/low_rank_solver.h"
#include "model/gauss_newton/solvers/dense_solver.h"

namespace torchqn::detail {

DampedSystem::DampedSystem(const Linearization& linear, Tensor scales, double damping)
    : linear_(linear),
      scales_(std::move(scales)),
      first_damping_(damping),
      solver_(std::make_unique<CholeskySolver>(linear, scales_, damping)) {}

DampedSystem::DampedSystem(const Linearization& linear, Tensor scales, double damping,
                           const SolverRoom& room, SolverHistory history,
                           const std::function<void()>& poll)
    : linear_(linear),
      scales_(std::move(scales)),
      first_damping_(damping),
      history_(std::move(history)) {
  const Tensor guess = std::exchange(history_.truncated_step, {});
  if (const Solver kind = solver_by_size(linear, room); kind != Solver::Dense) {
    const ScaledJacobian jacobian(linear, LowRankSolver::scales_for(linear, scales_, damping),
                                  poll);
    const auto kernel = room.has_rows ? std::make_unique<RowKernel>(jacobian) : nullptr;
    if (kind == Solver::LowRank || is_low_rank_faster(linear, *kernel, history_)) {
      auto solver = std::make_unique<LowRankSolver>(
          jacobian, kernel.get(), damping,
          LowRankSolver::Setting{.spare_values = room.spare_values,
                                 .draw = history_.draws++,
                                 .guess = guess.defined() ? linear.space().whole(guess) : guess});
      history_.rank = solver->rank();
      is_truncated_ = !solver->is_complete();
      solver_ = std::move(solver);
      return;
    }
  }
  solver_ = std::make_unique<CholeskySolver>(linear, scales_, damping);
}

SolverMemory DampedSystem::memory_for(int64_t rows, int64_t columns, at::Device device) {
  const SolverMemory first = CholeskySolver::memory_for(rows, columns, device);
  const SolverMemory second = QrSolver::memory_for(rows, columns, device);
  return {.matrices = std::max(first.matrices, second.matrices),
          .tiles = std::max(first.tiles, second.tiles)};
}

void DampedSystem::factor(double damping) {
  if (!solver_->factor(damping)) {
    history_.has_lost_digits = true;
    solver_ = std::make_unique<QrSolver>(linear_, scales_, first_damping_);
    solver_->factor(damping);
  }
}

}  // namespace torchqn::detail
