// These checks throw if they fail, so that the CUDA tests can use them without GoogleTest.
#pragma once

#include <ATen/ATen.h>

#include <vector>

#include "ops/portable/portable.h"

namespace torchqn::test {

using at::Tensor;
using Tensors = std::vector<Tensor>;

/// The operators as the dispatcher finds them for the tensors' device.
struct Dispatched {
  // NOLINTBEGIN(readability-identifier-naming)
  static constexpr auto gather = ops::gather;
  static constexpr auto scatter = ops::scatter;
  static constexpr auto advance = ops::advance;
  static constexpr auto dots = ops::dots;
  static constexpr auto store_pair = ops::store_pair;
  static constexpr auto combine = ops::combine;
  static constexpr auto extend = ops::extend;
  static constexpr auto dense_product = ops::dense_product;
  static constexpr auto dense_update =
      ops::dense_update;  // NOLINTEND(readability-identifier-naming)
};

struct Sizes {
  int64_t length;
  int64_t rows;
  at::ScalarType dtype;
  at::ScalarType row_dtype;
  at::Device device = at::kCPU;
};

inline std::vector<Sizes> in_each_dtype(int64_t length, int64_t rows,
                                        at::Device device = at::kCPU) {
  std::vector<Sizes> all;
  for (const auto& [dtype, row_dtype] : {std::pair{at::kFloat, at::kFloat},
                                         {at::kDouble, at::kDouble},
                                         {at::kFloat, at::kBFloat16},
                                         {at::kDouble, at::kFloat},
                                         {at::kDouble, at::kBFloat16}}) {
    all.push_back(
        {.length = length, .rows = rows, .dtype = dtype, .row_dtype = row_dtype, .device = device});
  }
  return all;
}

/// Calls every operator on inputs that depend only on `sizes`, and returns all that they wrote.
template <class Operators>
Tensors run_operators(const Sizes& sizes) {
  at::manual_seed(sizes.length);
  const auto random = [&](int64_t length, at::ScalarType dtype) {
    return at::randn({length}, at::kDouble).to(sizes.device, dtype);
  };
  const auto vector = [&] { return random(sizes.length, sizes.dtype); };
  const auto several = [&](int64_t count, int64_t length, at::ScalarType dtype) {
    Tensors tensors(count);
    std::ranges::generate(tensors, [&] { return random(length, dtype); });
    return tensors;
  };
  // Plain, empty, strided, of another dtype, and at an odd address.
  const auto pieces = [&] {
    const int64_t part = sizes.length / 5;
    return Tensors{random(part, sizes.dtype),
                   random(0, sizes.dtype),
                   random(2 * part, sizes.dtype).view({part, 2}).select(1, 0),
                   random(part, at::kFloat),
                   random(part + 1, sizes.dtype).slice(0, 1),
                   random(sizes.length - (4 * part), sizes.dtype)};
  };
  Tensors results;
  const auto keep = [&](const Tensors& tensors) {
    results.insert(results.end(), tensors.begin(), tensors.end());
  };
  const Tensors rows = several(sizes.rows, sizes.length, sizes.row_dtype);
  const Tensor x = vector();
  const Tensor g = vector();

  Tensor out = vector();
  keep({Operators::gather(out, pieces(), -0.5, g), out});
  out = vector();
  keep({Operators::gather(out, pieces(), 1, std::nullopt), out});
  Tensors targets = pieces();
  Operators::scatter(targets, x);
  keep(targets);
  targets = pieces();
  out = vector();
  keep({Operators::advance(out, targets, x, g, 0.25), out});
  keep(targets);
  keep({Operators::dots(rows, several(4, sizes.length, sizes.dtype))});

  const Tensors pair = {vector(), vector()};
  const Tensors copies = several(2, sizes.length, sizes.row_dtype);
  const auto copy = [&](int index) {
    return sizes.row_dtype == sizes.dtype ? std::nullopt : ops::OptionalTensor(copies[index]);
  };
  keep(
      {Operators::store_pair(pair[0], pair[1], x, g, rows, sizes.rows % 2 == 1, copy(0), copy(1))});
  keep(pair);
  keep(copies);

  const Tensor coefficients = at::randn({sizes.rows + 1}, at::kDouble);
  out = vector();
  keep({Operators::combine(out, g, rows, coefficients), out});
  out = vector();
  keep({Operators::combine(out, std::nullopt, rows, coefficients.to(sizes.device)), out});
  out = vector();
  const Tensor row = random(sizes.length, sizes.row_dtype);
  keep({Operators::extend(out, row, g, rows, at::cat({coefficients, coefficients.flip(0)})), out,
        row});

  if (sizes.dtype == sizes.row_dtype) {
    const int64_t order = sizes.length % 71;
    const Tensor matrix = random(order * order, sizes.dtype).view({order, order});
    const Tensor v = random(order, sizes.dtype);
    keep({Operators::dense_product(matrix, v)});
    keep({Operators::dense_update(matrix, 1.5, several(3, order, sizes.dtype),
                                  at::randn({3}, at::kDouble), v),
          matrix});
  }
  return results;
}

/// Both sides work in float64, so they differ by the order of their sums, and by one rounding where
/// that tips a float32 result.
template <class Operators>
void expect_same_as_portable(const Sizes& sizes) {
  const Tensors actual = run_operators<Operators>(sizes);
  const Tensors expected = run_operators<ops::Portable>(sizes);
  const double tolerance = sizes.dtype == at::kDouble ? 1e-13 : 2e-7;
  const double floor = 1e-14 * static_cast<double>(sizes.length + sizes.rows);
  for (size_t i = 0; i < expected.size(); ++i) {
    TORCH_CHECK(
        actual[i].sizes() == expected[i].sizes() &&
            actual[i].scalar_type() == expected[i].scalar_type() &&
            actual[i].to(at::kDouble).allclose(expected[i].to(at::kDouble), tolerance, floor),
        "result ", i, " differs for length ", sizes.length, ", ", sizes.rows, " rows, ",
        sizes.dtype, " and ", sizes.row_dtype);
  }
}

inline void expect_same_bits(const Tensors& actual, const Tensors& expected) {
  for (size_t i = 0; i < expected.size(); ++i) {
    TORCH_CHECK(actual[i].equal(expected[i]), "result ", i, " differs");
  }
}

/// What a resumed run relies on: a product has the same bits whichever call computes it.
template <class Operators>
void expect_products_independent_of_company(int64_t length, at::ScalarType dtype) {
  const Tensors rows = at::randn({11, length}, dtype).unbind();
  const Tensors vectors = at::randn({4, length}, dtype).unbind();
  const Tensor together = Operators::store_pair(vectors[0], vectors[1], vectors[2], vectors[3],
                                                rows, true, std::nullopt, std::nullopt);
  const Tensor alone = Operators::dots(at::TensorList(rows).slice(2), vectors[3].clone());
  TORCH_CHECK(together.slice(0, 2, 11).slice(1, 0, 1).equal(alone));

  const Tensor weights = at::randn({24}, at::kDouble);
  Operators::extend(vectors[0], vectors[1], vectors[3], rows, weights);
  Operators::combine(vectors[2], vectors[3], rows, weights.slice(0, 0, 12));
  TORCH_CHECK(vectors[0].equal(vectors[2]));

  const Tensor matrix = at::eye(37, at::kDouble);
  const Tensors terms = at::randn({3, 37}, at::kDouble).unbind();
  const Tensor product =
      Operators::dense_update(matrix, 0.3, terms, at::randn({3}, at::kDouble), terms[0]);
  TORCH_CHECK(product.equal(Operators::dense_product(matrix, terms[0])));
  TORCH_CHECK(matrix.equal(matrix.t()));
}

template <class Operators>
void expect_non_finite_values_show() {
  for (const double bad : {std::nan(""), -std::numeric_limits<double>::infinity()}) {
    for (const int64_t place : {0, 1500, 2050}) {
      const Tensor source = at::ones({2051});
      source[place] = bad;
      const Tensor out = at::empty({2051});
      const Tensor expected = at::tensor(std::abs(bad), at::kDouble);
      TORCH_CHECK(Operators::gather(out, source, 1, std::nullopt).allclose(expected, 0, 0, true));
      TORCH_CHECK(
          Operators::advance(out, {}, at::ones({2051}), source, 1).allclose(expected, 0, 0, true));
    }
  }
}

}  // namespace torchqn::test
