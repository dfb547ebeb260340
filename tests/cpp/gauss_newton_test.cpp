// The parts of Gauss-Newton on their own: solvers with no graph, and nodes with no loss.
#include <ATen/ATen.h>
#include <gtest/gtest.h>

#include "graph/saved_fields.h"
#include "model/gauss_newton/solvers/dense_solver.h"
#include "residuals/jacobian/forms/dense_jacobian.h"

namespace torchqn::detail {
namespace {

VectorSpace space_of(int64_t size) {
  static const Collectives one_process;
  return {one_process,
          at::kDouble,
          {.local_size = size, .whole_size = size, .is_sharded = false, .counts = true}};
}

struct SolverCase {
  int64_t rows;
  int64_t columns;
  bool is_scaled;
  bool has_penalty;
  bool uses_qr;
};

void expect_the_textbooks_step(const SolverCase& own) {
  const auto random = [](at::IntArrayRef shape) { return at::randn(shape, at::kDouble); };
  const Tensor matrix = random({own.rows, own.columns});
  const Tensor residuals = random({own.rows});
  const Tensor scales = random({own.columns}).exp();
  const Linearization::Penalty penalty = {.slopes = random({own.columns}),
                                          .curvatures = random({own.columns}).exp()};
  const VectorSpace space = space_of(own.columns);
  const Linearization linear(space, residuals, std::make_shared<DenseJacobian>(matrix),
                             own.has_penalty ? std::optional(penalty) : std::nullopt);
  DenseSolver solver(
      {.linear = linear, .scales = own.is_scaled ? scales : Tensor(), .damping = 0.3});
  solver.facts.has_lost_digits = own.uses_qr;
  // The second damping shows that the first has left nothing behind.
  solver.factor(7);
  solver.factor(0.3);
  ASSERT_EQ(solver.facts.has_lost_digits, own.uses_qr);
  const auto [step, image] = solver.solve(residuals, linear.penalty_slopes());

  const Tensor diagonal = (0.3 * (own.is_scaled ? scales : at::ones_like(scales)))
                              .add(penalty.curvatures, own.has_penalty ? 1 : 0);
  const Tensor gradient = matrix.t().mv(residuals).add(penalty.slopes, own.has_penalty ? 1 : 0);
  const Tensor expected = -at::linalg_solve(matrix.t().mm(matrix) + diagonal.diag(), gradient);
  EXPECT_TRUE(step.allclose(expected, 0, 1e-11));
  EXPECT_TRUE(image.allclose(matrix.mv(expected), 0, 1e-11));
}

TEST(DenseSolvers, GiveTheTextbooksStepInBothForms) {
  at::manual_seed(0);
  for (const int64_t rows : {4, 9, 20}) {
    for (const bool is_scaled : {false, true}) {
      for (const bool has_penalty : {false, true}) {
        SCOPED_TRACE(c10::str(rows, " rows, scaled ", is_scaled, ", penalty ", has_penalty));
        for (const bool uses_qr : {false, true}) {
          expect_the_textbooks_step({.rows = rows,
                                     .columns = 9,
                                     .is_scaled = is_scaled,
                                     .has_penalty = has_penalty,
                                     .uses_qr = uses_qr});
        }
      }
    }
  }
}

TEST(DenseSolvers, QrGivesTheSameStepPanelByPanel) {
  at::manual_seed(0);
  // The triangles are wider than the last block of rows in the first, and of columns in the second.
  expect_the_textbooks_step(
      {.rows = 600, .columns = 290, .is_scaled = true, .has_penalty = true, .uses_qr = true});
  expect_the_textbooks_step(
      {.rows = 290, .columns = 600, .is_scaled = true, .has_penalty = true, .uses_qr = true});
}

// The matrix of Lauchli (1961): J'J rounds to a singular matrix, though J has full rank.
TEST(DenseSolvers, QrSolvesWhatCholeskyDeclines) {
  const Tensor matrix = at::tensor({1.0, 1.0, 1e-9, 0.0, 0.0, 1e-9}, at::kDouble).view({3, 2});
  const Tensor expected = at::tensor({2.0, -2.0}, at::kDouble);
  const Tensor residuals = -matrix.mv(expected);
  const VectorSpace space = space_of(2);
  const Linearization linear(space, residuals, std::make_shared<DenseJacobian>(matrix));
  DenseSolver solver({.linear = linear, .scales = {}, .damping = 1e-30});
  solver.factor(1e-30);
  EXPECT_TRUE(solver.facts.has_lost_digits);
  EXPECT_TRUE(solver.solve(residuals, linear.penalty_slopes()).step.allclose(expected, 1e-5));
}

TEST(JacobianInFactors, WritesABlockThatCutsThroughAWeightsRows) {
  const Tensor left = at::randn({5, 2, 3}, at::kDouble);
  const Tensor right = at::randn({5, 2, 4}, at::kDouble);
  const FactoredJacobian jacobian(5, {{3, 4}},
                                  {{.parameter = 0, .first_row = 0, .left = left, .right = right}});
  const Tensor block = at::empty({3, 6}, at::kDouble);
  jacobian.write_tile(block, 1, 5);
  const Tensor whole = at::einsum("rti,rtj->rij", {left, right}).flatten(1);
  EXPECT_TRUE(block.allclose(whole.narrow(0, 1, 3).narrow(1, 5, 6)));
}

TEST(SavedFields, CompileAndThrowIfTorchHasRenamedThem) {
  const Tensor inputs = at::ones({2, 3});
  const Tensor outputs = inputs.mm(at::ones({3, 4}).requires_grad_());
  const Edge edge = edge_of(outputs);
  EXPECT_TRUE(TORCHQN_SAVED(struct MmBackward0, edge, self_).toTensor().equal(inputs));
  EXPECT_THROW(TORCHQN_SAVED(struct MmBackward0, edge, renamed_field), UnknownNode);
  EXPECT_THROW(TORCHQN_SAVED(struct RenamedBackward0, edge, self_), UnknownNode);
  EXPECT_THROW(TORCHQN_SAVED(struct BmmBackward0, edge, self_), UnknownNode);
}

}  // namespace
}  // namespace torchqn::detail
