#include "residuals/jacobian/layers/parallel_terms.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/linalg_vecdot.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/where.h>

#include "residuals/jacobian/forms/part_products.h"

namespace torchqn::detail {
namespace {

/// Each term's factor on one side, as [rows, length].
using TermFactors = std::vector<Tensor>;

/// Two factors as multiples of the longer one in each row, since the other may be zero.
struct CommonFactor {
  CommonFactor(const Tensor& first, const Tensor& second, double tolerance) {
    const Tensor first_length = first.norm(2, {1}, /*keepdim=*/true);
    const Tensor second_length = second.norm(2, {1}, /*keepdim=*/true);
    const Tensor is_first = first_length >= second_length;
    longer = at::where(is_first, first, second);
    const Tensor squares = first_length.maximum(second_length).square_();
    const Tensor ratio =
        at::where(squares > 0, at::linalg_vecdot(first, second).unsqueeze(1) / squares, 0.0);
    first_share = at::where(is_first, 1.0, ratio);
    second_share = at::where(is_first, ratio, 1.0);
    const Tensor errors =
        at::where(is_first, second, first).addcmul_(longer, ratio, -1).norm(2, {1}, true);
    is_exact = (errors <= tolerance * first_length.minimum(second_length)).all();
  }

  Tensor longer;
  Tensor first_share;
  Tensor second_share;
  Tensor is_exact;
};

/// The pairs of terms that look parallel in a few rows, with the later terms first.
std::vector<std::pair<size_t, size_t>> likely_pairs(const TermFactors& factors) {
  constexpr int64_t kRowsToLookAt = 8;
  const int64_t rows = factors[0].size(0);
  TermFactors samples(factors.size());
  std::ranges::transform(factors, samples.begin(), [&](const Tensor& own) {
    return own.slice(0, 0, rows, 1 + (rows / kRowsToLookAt));
  });
  const Tensor sample = at::stack(samples, 1);
  const Tensor products = sample.bmm(sample.mT());
  const Tensor squares = products.diagonal(0, 1, 2);
  const std::vector<double> is_likely = host_values(
      (products.square() >= 0.9999 * squares.unsqueeze(1) * squares.unsqueeze(2)).all(0));
  std::vector<std::pair<size_t, size_t>> pairs;
  for (size_t second = factors.size() - 1; second > 0; --second) {
    for (size_t first = 0; first < second; ++first) {
      if (is_likely[(first * factors.size()) + second] != 0) {
        pairs.emplace_back(first, second);
      }
    }
  }
  return pairs;
}

void merge_on_one_side(TermFactors& factors, TermFactors& partners, double tolerance) {
  for (const auto& [first, second] : likely_pairs(factors)) {
    if (!factors[second].defined()) {
      continue;
    }
    const CommonFactor common(factors[first], factors[second], tolerance);
    if (common.is_exact.item<bool>()) {
      factors[first] = common.longer;
      partners[first] =
          (partners[first] * common.first_share).addcmul_(partners[second], common.second_share);
      factors[second] = partners[second] = Tensor();
    }
  }
  for (TermFactors* side : {&factors, &partners}) {
    std::erase_if(*side, [](const Tensor& own) { return !own.defined(); });
  }
}

}  // namespace

void merge_parallel_terms(JacobianPart& part, double epsilon) {
  constexpr int64_t kLeastRows = 512;
  constexpr double kRoundings = 256;
  const int64_t terms = part.left.size(1);
  // At best about half of the terms go.
  if (terms < 2 || part.rows() < kLeastRows || kRoundings * epsilon > std::sqrt(epsilon) ||
      !are_factors_cheaper(1 + (terms / 2), part.left.size(2), part.right.size(2))) {
    return;
  }
  TermFactors lefts = part.left.unbind(1);
  TermFactors rights = part.right.unbind(1);
  merge_on_one_side(lefts, rights, kRoundings * epsilon);
  merge_on_one_side(rights, lefts, kRoundings * epsilon);
  if (std::ssize(lefts) < terms) {
    part.left = at::stack(lefts, 1);
    part.right = at::stack(rights, 1);
  }
}

}  // namespace torchqn::detail
