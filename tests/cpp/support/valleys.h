// A batch of Rosenbrock's valleys, each with an end of its own.
#pragma once

#include <ATen/ATen.h>
#include <gtest/gtest.h>
#include <torchqn/minimize_batch.h>

namespace torchqn::test {

struct Valleys {
  explicit Valleys(int64_t count, at::ScalarType dtype = at::kDouble)
      : starts(at::linspace(-2, 2, 2 * count, dtype).view({count, 2})),
        ends(at::linspace(0.1, 2, count, dtype)) {}

  static at::Tensor losses(const at::Tensor& x, at::TensorList rows) {
    const at::Tensor first = x.select(1, 0);
    return (100 * (x.select(1, 1) - (first * first)).square()) + (rows[0] - first).square();
  }

  static BatchOptions options() {
    return BatchOptions().bounds(Bounds{.lower = -3.0, .upper = 1.0});
  }

  at::Tensor starts;
  at::Tensor ends;
};

inline void expect_same_result(const BatchResult& actual, const BatchResult& expected) {
  EXPECT_EQ(actual.status, expected.status);
  for (const auto field : {&BatchResult::x, &BatchResult::fun, &BatchResult::jac,
                           &BatchResult::success, &BatchResult::nit, &BatchResult::nfev}) {
    EXPECT_TRUE((actual.*field).cpu().equal(expected.*field));
  }
}

}  // namespace torchqn::test
