#include <ATen/Parallel.h>
#include <gtest/gtest.h>

#include "ops/cpu/variants.h"
#include "support/operator_comparison.h"

namespace torchqn::test {
namespace {

class CpuKernels : public testing::TestWithParam<ops::cpu::Variant> {
 protected:
  void SetUp() override { ops::cpu::select_variant(GetParam().name); }
  void TearDown() override {
    ops::cpu::select_variant(usual_variant_);
    at::set_num_threads(usual_threads_);
  }

 private:
  std::string_view usual_variant_ = ops::cpu::active_variant().name;
  int usual_threads_ = at::get_num_threads();
};

TEST_P(CpuKernels, EqualPortableAtAwkwardLengths) {
  int64_t rows = 0;
  for (const int64_t length :
       {0, 1, 2, 3, 7, 8, 9, 15, 17, 63, 65, 129, 257, 1000, 4095, 4096, 4097, 20011}) {
    for (const Sizes& sizes : in_each_dtype(length, rows++ % 19)) {
      expect_same_as_portable<Dispatched>(sizes);
    }
  }
}

TEST_P(CpuKernels, EqualPortableWhereABlockHasSeveralTiles) {
  expect_same_as_portable<Dispatched>(
      {.length = 1100003, .rows = 3, .dtype = at::kDouble, .row_dtype = at::kFloat});
}

TEST_P(CpuKernels, DoNotDependOnTheNumberOfThreads) {
  for (const Sizes& sizes : in_each_dtype(70499, 5)) {
    at::set_num_threads(1);
    const Tensors alone = run_operators<Dispatched>(sizes);
    for (const int threads : {2, 3}) {
      at::set_num_threads(threads);
      expect_same_bits(run_operators<Dispatched>(sizes), alone);
    }
  }
}

TEST_P(CpuKernels, GiveAProductTheSameBitsInAnyCall) {
  expect_products_independent_of_company<Dispatched>(9001, at::kDouble);
}

TEST_P(CpuKernels, ShowNonFiniteValues) { expect_non_finite_values_show<Dispatched>(); }

TEST_P(CpuKernels, MultiplyFloat32BeyondItsRange) {
  for (const double size : {0x1p-100, 0x1p100}) {
    const Tensor vector = at::full({100}, size, at::kFloat);
    EXPECT_EQ(ops::dots(vector, vector).item<double>(), 100 * size * size);
  }
}

INSTANTIATE_TEST_SUITE_P(Each, CpuKernels, testing::ValuesIn(ops::cpu::runnable_variants()),
                         [](const auto& variant) { return std::string(variant.param.name); });

TEST(CpuVariants, NameTheChoicesForAnUnknownOne) {
  EXPECT_THROW(ops::cpu::select_variant("sse9"), std::invalid_argument);
}

}  // namespace
}  // namespace torchqn::test
