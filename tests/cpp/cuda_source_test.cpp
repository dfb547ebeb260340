#include <gtest/gtest.h>

#include "batch/batch_loop.h"
#include "ops/cuda/device_backend.h"
#include "ops/fused_box.h"
#include "ops/portable/portable_box.h"
#include "support/operator_comparison.h"
#include "support/valleys.h"
// Last, because the stand-in defines CUDA's keywords away, and the kernels need it first.
#include "support/cuda_on_cpu.h"
// (a separate block, to keep this order)
#include "batch/cuda/round.cuh"
#include "ops/cuda/grids.cuh"

// torch keeps its registries for the life of the process, and a leak of those is not what this
// program looks for.
extern "C" const char*
__asan_default_options() {  // NOLINT(*-reserved-identifier, *-identifier-naming)
  return "detect_leaks=0";
}

namespace torchqn::test {
namespace {

struct CpuRuntime {
  explicit CpuRuntime(at::Device /*device*/) {}

  template <class Pass>
  void enqueue(const Pass& pass, const ops::cuda::Outputs& outputs) const {
    ops::cuda::launch_pass(LaunchOnCpu(), pass, outputs);
  }
};

using CudaSource = ops::Fused<ops::cuda::DeviceBackend<CpuRuntime>>;

TEST(CudaSource, EqualsPortableAtAwkwardLengths) {
  for (const auto& [length, rows] :
       {std::pair{0, 1}, {1, 0}, {31, 2}, {33, 9}, {305, 3}, {1025, 1}, {2048, 4}, {2111, 8}}) {
    for (const Sizes& sizes : in_each_dtype(length, rows)) {
      expect_same_as_portable<CudaSource>(sizes);
    }
  }
}

TEST(CudaSource, GathersInTwoLaunchesAndScattersInOneWhateverTheNumberOfTensors) {
  const Tensor flat = at::zeros({90});
  for (const int64_t count : {1, 30}) {
    const Tensors tensors = at::randn({90}).chunk(count);
    LaunchOnCpu::launches = 0;
    CudaSource::gather(flat, tensors, 1, std::nullopt);
    EXPECT_EQ(LaunchOnCpu::launches, 2);
    CudaSource::scatter(tensors, flat);
    EXPECT_EQ(LaunchOnCpu::launches, 3);
  }
}

template <class Operators>
Tensors run_box_operators(const Sizes& sizes) {
  at::manual_seed(sizes.length);
  const auto vector = [&] { return at::randn({sizes.length}, sizes.dtype); };
  const Tensor lower = -vector().abs();
  const Tensor upper = vector().abs();
  const Tensor x = vector().clamp(lower, upper);
  const Tensor g = vector();
  const Tensors rows = {vector().to(sizes.row_dtype), vector().to(sizes.row_dtype)};
  const Tensors out = {vector(), vector(), vector(), vector(), vector(), vector(), vector()};
  Tensors results = {
      Operators::free_largest(x, g, lower, upper),
      Operators::find_free(out[0], out[1], {out[2], out[3], out[4]}, x, g, lower, upper, rows),
      Operators::aim(out[5], x, g, lower, upper, out[0], 2, 0.25, 0.5),
      Operators::advance_within(out[6], {}, x, g, 0.5, lower, upper),
      Operators::columns(rows, at::randperm(sizes.length, at::kLong))};
  results.insert(results.end(), out.begin(), out.end());
  return results;
}

TEST(CudaSource, EqualsPortableWithBounds) {
  for (const int64_t length : {0, 33, 2111}) {
    for (const Sizes& sizes : in_each_dtype(length, 2)) {
      const Tensors actual =
          run_box_operators<ops::FusedBox<ops::cuda::DeviceBackend<CpuRuntime>>>(sizes);
      const Tensors expected = run_box_operators<ops::PortableBox>(sizes);
      const double tolerance = sizes.dtype == at::kFloat ? 1e-6 : 1e-13;
      for (size_t i = 0; i < expected.size(); ++i) {
        EXPECT_TRUE(actual[i].allclose(expected[i], tolerance, tolerance)) << i << ' ' << length;
      }
    }
  }
}

/// Solves a batch as a GPU would.
BatchResult by_cuda_source(const BatchFunction& function, const Tensor& starts, const Tensor& ends,
                           const BatchOptions& options) {
  namespace batch = detail::batch;
  const batch::Engine engine = {
      .home = at::kCPU, .is_interleaved = true, .run = [](const batch::Round& round) {
        batch::launch_round(LaunchOnCpu(), round);
      }};
  return batch::solve(function, starts, {ends}, options, {.engine = engine});
}

TEST(CudaSource, SolvesABatchOfMoreThanOneBlock) {
  for (const at::ScalarType dtype : {at::kFloat, at::kDouble}) {
    const Valleys valleys(300, dtype);
    expect_same_result(
        by_cuda_source(Valleys::losses, valleys.starts, valleys.ends, Valleys::options()),
        minimize_batch(Valleys::losses, valleys.starts, {valleys.ends}, Valleys::options()));
  }
}

TEST(CudaSource, FitsWithTheBitsOfTheCpusCodeForEachSize) {
  const auto options = Valleys::options().method(BatchMethod::LevenbergMarquardt);
  for (const at::ScalarType dtype : {at::kFloat, at::kDouble}) {
    const Valleys valleys(40, dtype);
    const Tensor times = at::linspace(0, 4, 71, dtype);
    const auto residuals = [&](const Tensor& x, at::TensorList ends) {
      Tensor curves = x.narrow(1, 0, 1) / (1 + (x.narrow(1, 1, 1).square() * times));
      for (int64_t i = 2; i < x.size(1); ++i) {
        curves = curves + (x.narrow(1, i, 1) * (i * times).sin());
      }
      return curves - (ends[0].unsqueeze(1) * (-times).exp());
    };
    for (int64_t size = 2; size <= 7; ++size) {
      const Tensor starts = at::full({40, size}, 0.5, dtype);
      const BatchResult fits = by_cuda_source(residuals, starts, valleys.ends, options);
      const BatchResult expected = minimize_batch(residuals, starts, {valleys.ends}, options);
      expect_same_result(fits, expected);
      EXPECT_TRUE(fits.covariance().equal(expected.covariance()));
    }
  }
}

TEST(CudaSource, MultipliesRowsLongerThanABlock) {
  const Tensor matrix = at::randn({259, 259}, at::kDouble);
  const Tensor vector = at::randn({259}, at::kDouble);
  EXPECT_TRUE(CudaSource::dense_product(matrix, vector).allclose(matrix.mv(vector), 1e-13, 1e-13));
}

TEST(CudaSource, CoversAVectorLongerThanItsGrid) {
  const int64_t length = (int64_t{1} << 21U) + 1027;
  const Tensor source = at::randn({length}, at::kDouble);
  const Tensor out = at::empty_like(source);
  const Tensor summary = CudaSource::gather(out, source.chunk(700), 1, std::nullopt);
  EXPECT_TRUE(out.equal(source));
  EXPECT_TRUE(summary[1].allclose(source.dot(source), 1e-13));
  EXPECT_TRUE(summary[2].equal(source.abs().max()));
}

TEST(CudaSource, DoesNotDependOnTheOrderOfWarps) {
  const Sizes sizes = {.length = 2111, .rows = 3, .dtype = at::kDouble, .row_dtype = at::kDouble};
  const Tensors forward = run_operators<CudaSource>(sizes);
  ThreadBlock::instance().set_reversed(true);
  expect_same_bits(run_operators<CudaSource>(sizes), forward);
  ThreadBlock::instance().set_reversed(false);
}

TEST(CudaSource, GivesAProductTheSameBitsInAnyCall) {
  expect_products_independent_of_company<CudaSource>(1301, at::kDouble);
  expect_products_independent_of_company<CudaSource>(2301, at::kFloat);
}

TEST(CudaSource, MultipliesFloat32BeyondItsRange) {
  for (const double size : {0x1p-100, 0x1p100}) {
    const Tensor vector = at::full({100}, size, at::kFloat);
    EXPECT_EQ(CudaSource::dots(vector, vector).item<double>(), 100 * size * size);
    const Tensor out = at::empty({100});
    const Tensor weights = at::full({5}, 0x1p-40 / size, at::kDouble).mul_(size < 1 ? 0x1p80 : 1);
    CudaSource::combine(out, vector, Tensors(4, vector), weights);
    EXPECT_TRUE(out.eq(5 * (size < 1 ? 0x1p40 : 0x1p-40)).all().item<bool>());
  }
}

TEST(CudaSource, SumsFloat32InFloat64) {
  const Tensor vector = at::rand({100003});
  const Tensor wide = vector.to(at::kDouble);
  EXPECT_TRUE(CudaSource::dots(vector, vector).allclose(wide.dot(wide), 1e-13, 0));
}

TEST(CudaSource, ShowsNonFiniteValues) { expect_non_finite_values_show<CudaSource>(); }

}  // namespace
}  // namespace torchqn::test
