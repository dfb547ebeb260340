#include "support/test_device.h"
#include "support/valleys.h"

namespace torchqn::test {
namespace {

TEST(Batch, FindsEachBoundedMinimum) {
  const Valleys valleys(50);
  const BatchResult result =
      minimize_batch(Valleys::losses, valleys.starts, {valleys.ends}, Valleys::options());
  const at::Tensor first = valleys.ends.clamp_max(1);
  EXPECT_TRUE(result.x.allclose(at::stack({first, first.square()}, 1), 0, 1e-6));
  EXPECT_TRUE(c10::str(result).starts_with("50 of 50 problems converged\n"));
  EXPECT_TRUE(valleys.starts.equal(Valleys(50).starts));
}

TEST(Batch, FitsLinesWithTheTextbooksCovariance) {
  const at::Tensor design = at::linspace(0, 1, 9, at::kDouble).unsqueeze(1).pow(at::arange(2));
  const at::Tensor data = at::arange(45, at::kDouble).sin().view({5, 9});
  const BatchResult result = minimize_batch(
      [&](const at::Tensor& x, at::TensorList rows) { return x.mm(design.t()) - rows[0]; },
      at::zeros({5, 2}, at::kDouble), {data},
      BatchOptions().method(BatchMethod::LevenbergMarquardt));
  const at::Tensor inverse = design.t().mm(design).inverse();
  EXPECT_TRUE(result.x.allclose(data.mm(design).mm(inverse), 0, 1e-6));
  EXPECT_TRUE(result.covariance(/*absolute_sigma=*/true).allclose(inverse));
  EXPECT_TRUE(result.covariance().allclose(result.fun.view({5, 1, 1}) / 7 * inverse));
}

TEST(Batch, FitsWaitEquallyOftenForAnyNumberOfProblems) {
  const auto waits_of_a_round = [](int64_t count) {
    const Valleys valleys(count);
    std::vector<int64_t> reads;
    const auto options =
        Valleys::options().method(BatchMethod::LevenbergMarquardt).fixed_shapes(true);
    const BatchResult result = minimize_batch(
        [&](const at::Tensor& x, at::TensorList rows) {
          reads.push_back(reads_from_test_device());
          return Valleys::losses(x, rows);
        },
        valleys.starts.to(test_device()), {valleys.ends.to(test_device())}, options);
    expect_same_result(result,
                       minimize_batch(Valleys::losses, valleys.starts, {valleys.ends}, options));
    EXPECT_EQ(reads[2] - reads[1], reads.back() - reads[reads.size() - 2]);
    EXPECT_EQ(result.covariance().device(), test_device());
    return reads[2] - reads[1];
  };
  EXPECT_EQ(waits_of_a_round(5), waits_of_a_round(50));
}

TEST(Batch, TakesACallbackOfEitherKind) {
  const Valleys valleys(3);
  int64_t rounds = 0;
  const auto solve = [&](const auto& callback) {
    return minimize_batch(Valleys::losses, valleys.starts, {valleys.ends},
                          BatchOptions().callback(callback));
  };
  const BatchResult watched = solve([&](const BatchResult&) { ++rounds; });
  EXPECT_EQ(rounds, watched.nfev.max().item<int64_t>());
  EXPECT_EQ(solve([](const BatchResult&) { return true; }).status, std::vector(3, Status::Stopped));
}

TEST(Batch, RefusesMisuse) {
  const Valleys valleys(3);
  EXPECT_THROW(BatchOptions().history_size(0), c10::ValueError);
  EXPECT_THROW(minimize_batch({}, valleys.starts), c10::ValueError);
  EXPECT_THROW(minimize_batch(Valleys::losses, at::Tensor()), c10::ValueError);
  EXPECT_THROW(minimize_batch(Valleys::losses, valleys.starts, {at::Tensor()}), c10::ValueError);
  EXPECT_THROW(minimize_batch([](const at::Tensor&, at::TensorList) { return at::Tensor(); },
                              valleys.starts),
               c10::TypeError);
}

TEST(Batch, WaitsOnceARoundOnADeviceWithNoKernel) {
  const Valleys valleys(20);
  const at::Tensor starts = valleys.starts.to(test_device());
  const at::Tensor ends = valleys.ends.to(test_device());
  std::vector<int64_t> reads;
  const BatchResult result = minimize_batch(
      [&](const at::Tensor& x, at::TensorList rows) {
        reads.push_back(reads_from_test_device());
        return Valleys::losses(x, rows);
      },
      starts, {ends}, Valleys::options());
  EXPECT_EQ(reads_from_test_device() - reads.front(), std::ssize(reads));
  EXPECT_EQ(result.x.device(), test_device());
  expect_same_result(
      result, minimize_batch(Valleys::losses, valleys.starts, {valleys.ends}, Valleys::options()));
}

}  // namespace
}  // namespace torchqn::test
