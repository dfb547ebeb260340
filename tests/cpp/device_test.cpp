#include <gtest/gtest.h>

#include "model/row_blocks.h"
#include "ops/factorizations.h"
#include "ops/registration.h"
#include "support/device_checks.h"
#include "support/refuses.h"
#include "support/test_device.h"

namespace torchqn::test {
namespace {

class OnDevice : public testing::TestWithParam<Recipe> {};

TEST_P(OnDevice, Converges) { check_convergence(GetParam(), test_device()); }

TEST_P(OnDevice, TakesItsStateFromAnotherDevice) {
  check_state_from_another_device(GetParam(), test_device());
}

TEST_P(OnDevice, KeepsItsModelWhenTheParametersMove) {
  check_model_after_a_move(GetParam(), test_device());
}

INSTANTIATE_TEST_SUITE_P(Each, OnDevice, testing::ValuesIn(all_recipes()),
                         testing::PrintToStringParamName());

TEST(TestDevice, SolvesABatchByEitherMethod) {
  check_batch(BatchMethod::LBFGS, test_device());
  check_batch(BatchMethod::LevenbergMarquardt, test_device());
}

TEST(TestDevice, HasHalfOfItsMemoryAsTheDefaultLimit) {
  EXPECT_EQ(BFGSOptions().max_dense_bytes(test_device()), kMemoryOfTestDevice / 2);
  EXPECT_EQ(BatchOptions().max_bytes(test_device()), kMemoryOfTestDevice / 2);
  EXPECT_EQ(BFGSOptions().max_dense_bytes(100).max_dense_bytes(test_device()), 100);
  // Its matrix would take 7.2 GB, and is not allocated before a step.
  const Tensor values = at::zeros({30'000});
  EXPECT_TRUE(refuses("max_dense_bytes=4294967296",
                      [&] { const BFGS optimizer(Tensors{values.clone().requires_grad_()}); }));
  EXPECT_NO_THROW(BFGS(Tensors{values.to(test_device()).requires_grad_()}));
}

TEST(Factorizations, ReportANaNThatTheDeviceDoesNot) {
  const Tensor matrices = at::eye(3, at::kDouble).repeat({3, 1, 1});
  matrices[1][2][0] = matrices[1][0][2] = std::nan("");
  matrices[2][1][1] = -1;
  const Tensor on_device = matrices.to(test_device());
  ASSERT_EQ(std::get<1>(at::linalg_cholesky_ex(on_device))[1].item<int>(), 0);
  for (const Tensor& own : {matrices, on_device}) {
    EXPECT_TRUE(ops::cholesky(own).has_failed.cpu().equal(at::arange(3) > 0));
  }
}

TEST(Factorizations, TakeMoreMatricesThanTheDeviceDoes) {
  const Tensor roots = at::randn({40'000, 2, 2}, at::kDouble);
  const Tensor matrices = roots.bmm(roots.mT());
  ASSERT_THROW(at::linalg_eigh(matrices.to(test_device())), c10::Error);
  const auto [values, vectors] = ops::eigh_of_batch(matrices.to(test_device()));
  EXPECT_TRUE((vectors * values.unsqueeze(1)).bmm(vectors.mT()).cpu().allclose(matrices));
}

TEST(TestDevice, KeepsNoSecondHistoryWhenStateIsSaved) {
  const Bowl bowl(test_device());
  LBFGS optimizer(bowl.params, LBFGSOptions().history_size(3));
  bowl.train(optimizer, 1);
  torch::serialize::OutputArchive archive;
  const int64_t reads = reads_from_test_device();
  optimizer.save(archive);
  EXPECT_EQ(reads_from_test_device() - reads, 6 * std::ssize(bowl.params));
}

TEST(TestDevice, RefusesAStrayCpuTensor) {
  const Tensor on_device = at::ones({2}).to(test_device());
  EXPECT_TRUE(refuses("CPU tensor", [&] { on_device.dot(at::ones({2})); }));
}

TEST(Devices, AreRefusedByNameWhenMixed) {
  const Tensors params = {Bowl().params[0], Bowl(test_device()).params[0]};
  EXPECT_TRUE(refuses("parameter 0 is on cpu and parameter 1 is on test:0",
                      [&] { const LBFGS optimizer(params); }));
}

/// An ill-conditioned quadratic over `count` tensors on the test device.
struct Scattered {
  explicit Scattered(int64_t count)
      : weights(at::logspace(-3, 0, 60, 10, at::kDouble).to(test_device())) {
    for (int64_t i = 0; i < count; ++i) {
      params.push_back(at::ones({60 / count}, at::kDouble).to(test_device()).requires_grad_());
    }
  }
  [[nodiscard]] Tensor loss() const { return (weights * at::cat(params).square()).sum(); }

  Tensor weights;
  Tensors params;
};

template <class Kind>
void expect_reads_in_an_iteration(int64_t most, int64_t history, int64_t tensors,
                                  typename Kind::Options options = {}) {
  const Scattered problem(tensors);
  int64_t reads = 0;
  int64_t evaluations = 0;
  int64_t counted = 0;
  const auto count = [&](const Report& report) {
    if (report.iterations > 1 && report.evaluations == evaluations + 1) {
      EXPECT_LE(reads_from_test_device() - reads, most);
      EXPECT_GT(reads_from_test_device() - reads, 0);
      ++counted;
    }
    reads = reads_from_test_device();
    evaluations = report.evaluations;
  };
  Kind optimizer(problem.params,
                 options.history_size(history).max_iter(40).weight_decay(1e-6).callback(count));
  optimizer.step([&] { return problem.loss(); });
  EXPECT_GT(counted, 12);
}

class Reads : public testing::TestWithParam<std::tuple<int64_t, int64_t>> {};

TEST_P(Reads, AreAtMostThreeInAnLbfgsIteration) {
  const auto [history, tensors] = GetParam();
  expect_reads_in_an_iteration<LBFGS>(3, history, tensors);
}

TEST_P(Reads, AreAtMostFourInABoundedIterationWhoseActiveSetHasSettled) {
  const auto [history, tensors] = GetParam();
  // The first variable of each tensor is held where it starts.
  const Tensor lower = at::full({60 / tensors}, -9.0, at::kDouble);
  lower[0] = 1;
  expect_reads_in_an_iteration<LBFGS>(4, history, tensors,
                                      LBFGSOptions().bounds(Bounds{.lower = lower, .upper = 9.0}));
}

TEST_P(Reads, AreAtMostFourInALimitedBroydenIterationEvenIfItCompresses) {
  const auto [history, tensors] = GetParam();
  expect_reads_in_an_iteration<SSBroyden>(4, (history / 2) + 1, tensors);
}

TEST_P(Reads, AreOneInAStochasticStepThatStoresNoPair) {
  const auto [history, tensors] = GetParam();
  const Scattered problem(tensors);
  StochasticMLBFGS optimizer(problem.params,
                             StochasticMLBFGSOptions(0.01).history_size(history).update_period(3));
  for (int step = 1; step <= 20; ++step) {
    optimizer.zero_grad();
    problem.loss().backward();
    const int64_t reads = reads_from_test_device();
    optimizer.step();
    EXPECT_TRUE(step % 3 == 0 || reads_from_test_device() - reads == 1) << step;
  }
  EXPECT_NE(optimizer.spectrum().condition_number, 1);
}

TEST_P(Reads, AreTwoForEachKrylovSampleBesideItsEvaluation) {
  const auto reads_with = [](int64_t samples) {
    const Scattered problem(std::get<1>(GetParam()));
    SampledLBFGS optimizer(
        problem.params,
        SampledLBFGSOptions().history_size(samples).sampling(Sampling::Krylov).max_iter(1));
    const int64_t before = reads_from_test_device();
    optimizer.step([&] { return problem.loss(); });
    // Each evaluation reads once, which accounts for the line search's trials too.
    return reads_from_test_device() - before - optimizer.report().evaluations;
  };
  EXPECT_EQ(reads_with(6) - reads_with(3), 2 * 3);
}

INSTANTIATE_TEST_SUITE_P(Each, Reads,
                         testing::Combine(testing::Values(2, 20), testing::Values(1, 30)));

TEST(Device, HasFewBlocksInACompressionOfAnyLength) {
  for (const int64_t length : {100, 1'000'000, 10'000'001}) {
    EXPECT_LE(length, 32 * detail::columns_of_block(length, at::kCUDA));
  }
}

TEST(Device, WithoutADriverHasAnObstacleAndTakesThePortableOperators) {
  if (at::hasCUDA()) {
    GTEST_SKIP() << "there is a CUDA device";
  }
  const at::Device device(at::kCUDA, 0);
  EXPECT_NE(ops::cuda_obstacle(device), nullptr);
  EXPECT_TRUE(ops::wants_matrices(device));
}

std::string_view fused(const Tensor& /*tensor*/) { return "fused"; }
std::string_view portable(const Tensor& /*tensor*/) { return "portable"; }

TEST(Device, WithoutKernelsGetsAnOperatorsFallback) {
  using Operator = ops::Either<fused, portable, true>;
  EXPECT_EQ(Operator::call(at::zeros({1})), "fused");
  EXPECT_EQ(Operator::call(at::zeros({1}).to(test_device())), "portable");
}

}  // namespace
}  // namespace torchqn::test
