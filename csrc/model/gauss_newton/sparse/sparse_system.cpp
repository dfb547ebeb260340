// A few dense rows U are kept out of the matrix A that is factored. They come back by Woodbury's
// formula,
//
//     (A + U'U)^-1 = A^-1 - Q'Q,     Q = L^-1 U A^-1,     LL' = I + U A^-1 U'.
//
// That cancels where A alone is nearly singular. So a step takes it only as the preconditioner of
// conjugate gradients, which then end in an iteration or two. Without factors, the preconditioner
// is the diagonal.
#include "model/gauss_newton/sparse/sparse_system.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/linalg_solve_triangular.h>
#include <ATen/ops/tensor.h>
#include <ATen/record_function.h>

#include "ops/factorizations.h"
#include "vectors/vector_space.h"

namespace torchqn::detail {

SparseSystem::SparseSystem(SparseJacobian jacobian,
                           std::shared_ptr<const SparseStructure> structure,
                           std::function<void()> poll)
    : jacobian_(std::move(jacobian)),
      structure_(std::move(structure)),
      poll_(poll ? std::move(poll) : [] {}) {}

void SparseSystem::set_diagonal(const Tensor& added) {
  added_ = wide_on_host(added);
  diagonal_ = jacobian_.column_squares().add_(added_);
  factors_ = nullptr;
  selected_inverse_ = q_ = Tensor();
  shift_ = 0;
}

bool SparseSystem::can_factor() {
  if (shift_ > 0 || !structure_->factorization) {
    return factors_ != nullptr;
  }
  RECORD_USER_SCOPE("torchqn::sparse_factors");
  const NormalProduct& product = structure_->product;
  if (!products_.defined()) {
    products_ = added_.new_empty({product.upper().size()});
    product.compute(jacobian_.values().const_data_ptr<double>(),
                    products_.mutable_data_ptr<double>());
    diagonal_places_ = at::tensor(product.upper().starts).slice(0, 0, -1);
  }
  // A direction that nothing determines leaves a pivot that is all rounding, and may be negative.
  for (shift_ = product.dense_rows().empty() ? 1e-15 : 1e-10; shift_ < 1; shift_ *= 30) {
    poll_();
    factors_ = structure_->factorization->factor(
        products_.index_add(0, diagonal_places_, added_.maximum(shift_ * diagonal_)));
    if (factors_) {
      add_dense_rows();
      return true;
    }
  }
  return false;
}

void SparseSystem::add_dense_rows() {
  const Indices& dense = structure_->product.dense_rows();
  if (dense.empty()) {
    return;
  }
  const Tensor rows = added_.new_empty({std::ssize(dense), jacobian_.columns()});
  for (int64_t i = 0; i < rows.size(0); ++i) {
    jacobian_.write_tile(rows.slice(0, i, i + 1), dense[i], 0);
  }
  const Tensor solved = factors_->solve(rows);
  const Tensor capacitance = solved.mm(rows.t());
  capacitance.diagonal().mul_(1 + 1e-15).add_(1);
  q_ = at::linalg_solve_triangular(ops::cholesky(capacitance).factors, solved, /*upper=*/false);
}

Tensor SparseSystem::solve_each(const Tensor& targets) const {
  const Tensor solutions = factors_->solve(targets);
  return q_.defined() ? solutions.addmm_(targets.mm(q_.t()), q_, 1, -1) : solutions;
}

SparseSystem::Solution SparseSystem::solve(const Tensor& target) {
  const Tensor own = wide_on_host(target);
  // Where the factor fills in, as on a random graph, the matrix tends to be well conditioned.
  constexpr double kLeastIterations = 500;
  const auto of_iteration =
      static_cast<double>((2 * jacobian_.pattern()->size()) + (8 * jacobian_.columns()));
  const double affordable =
      structure_->factorization ? structure_->factorization->work() / of_iteration / 4 : 0;
  if (!factors_ && affordable > kLeastIterations) {
    if (Solution found = by_conjugate_gradients(own, std::llround(affordable));
        !found.is_truncated) {
      return found;
    }
  }
  if (!can_factor()) {
    Solution found = by_conjugate_gradients(own, std::min<int64_t>(10 * own.numel(), 20000));
    if (found.is_truncated && !structure_->factorization &&
        !std::exchange(structure_->has_warned, true)) {
      TORCH_WARN(
          "torchqn: the steps come from conjugate gradients, which are slow on this problem. A "
          "sparse Cholesky factor does not fit in max_dense_bytes=",
          structure_->max_bytes,
          ", or else torchqn was built without Eigen (docs/how_to/sparse.md).");
    }
    return found;
  }
  return q_.defined() ? by_conjugate_gradients(own, 20)
                      : Solution{.vector = solve_each(own.unsqueeze(0))[0]};
}

SparseSystem::Solution SparseSystem::by_conjugate_gradients(const Tensor& target,
                                                            int64_t most) const {
  RECORD_USER_SCOPE("torchqn::conjugate_gradients");
  // Of the preconditioned square. The condition number can be 1e10, and multiplies it in the error.
  constexpr double kTolerance = 1e-14;
  const auto preconditioned = [&](const Tensor& vector) {
    return factors_ ? solve_each(vector.unsqueeze(0))[0] : vector / diagonal_;
  };
  const Tensor solution = target.new_zeros(target.sizes());
  const Tensor residual = target.clone();
  Tensor direction = preconditioned(residual);
  auto square = residual.dot(direction).item<double>();
  const double enough = kTolerance * square;
  for (int64_t iteration = 0; iteration < most && square > enough; ++iteration) {
    poll_();
    const Tensor product =
        jacobian_.transposed_times(jacobian_.times(direction)).addcmul_(added_, direction);
    const double length = square / direction.dot(product).item<double>();
    if (!std::isfinite(length)) {
      break;
    }
    solution.add_(direction, length);
    const Tensor next = preconditioned(residual.sub_(product, length));
    const double before = std::exchange(square, residual.dot(next).item<double>());
    direction = next.add_(direction, square / before);
  }
  return {.vector = solution, .is_truncated = !(square <= enough)};
}

const Tensor& SparseSystem::selected_inverse() {
  if (!selected_inverse_.defined()) {
    selected_inverse_ = factors_->selected_inverse();
  }
  return selected_inverse_;
}

Tensor SparseSystem::inverse_diagonal() {
  const Tensor diagonal = selected_inverse().index_select(0, diagonal_places_);
  return q_.defined() ? diagonal - q_.square().sum(0) : diagonal;
}

Tensor SparseSystem::inverse_forms(const SparseJacobian& rows) {
  Tensor forms = added_.new_empty({rows.rows()});
  rows.pattern()->quadratic_forms(
      rows.values().const_data_ptr<double>(), structure_->product.upper(),
      selected_inverse().const_data_ptr<double>(), forms.mutable_data_ptr<double>());
  for (const Tensor& own : q_.defined() ? q_.unbind() : std::vector<Tensor>()) {
    forms -= rows.times(own).square();
  }
  return forms;
}

}  // namespace torchqn::detail
