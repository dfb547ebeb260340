// If two terms of a row have parallel left factors, a and c a, their sum is one outer product:
//
//     a outer b + (c a) outer d = a outer (b + c d).
//
// The multiple c differs from row to row. A few rows suggest the pairs, and all rows must then bear
// them out, or the part stays as it was.
#include "residuals/jacobian/layers/parallel_terms.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/linalg_vecdot.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/where.h>

#include "residuals/jacobian/forms/part_products.h"
#include "vectors/layout.h"

namespace torchqn::detail {
namespace {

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

/// For each pair of terms, whether their factors are parallel in a few rows.
Tensor look_parallel(const Tensor& factors, double tolerance) {
  constexpr int64_t kRowsToLookAt = 8;
  const Tensor sample = factors.slice(0, 0, factors.size(0), 1 + (factors.size(0) / kRowsToLookAt));
  const Tensor products = sample.bmm(sample.mT());
  const Tensor squares = products.diagonal(0, 1, 2);
  // This is the square of the sine of their angle.
  const double most = std::max(tolerance * tolerance, 256 * epsilon_of(factors.scalar_type()));
  return (products.square() >= (squares * (1 - most)).unsqueeze(1) * squares.unsqueeze(2)).all(0);
}

/// The part with those pairs merged. It adds to `are_exact` whether each is parallel in all rows.
JacobianPart merged(JacobianPart part, const std::vector<double>& is_likely, double tolerance,
                    std::vector<Tensor>& are_exact) {
  std::array sides = {part.left.unbind(1), part.right.unbind(1)};
  const size_t terms = sides[0].size();
  // A term that has taken in another has a new partner, which the sample says nothing about.
  std::vector<bool> has_new_right(terms);
  for (const size_t side : {0, 1}) {
    std::vector<Tensor>& factors = sides.at(side);
    std::vector<Tensor>& partners = sides.at(1 - side);
    for (size_t second = terms - 1; second > 0; --second) {
      for (size_t first = 0; first < second && factors[second].defined(); ++first) {
        const bool is_stale = side == 1 && (has_new_right[first] || has_new_right[second]);
        if (is_likely[(((side * terms) + first) * terms) + second] != 0 &&
            factors[first].defined() && !is_stale) {
          const CommonFactor common(factors[first], factors[second], tolerance);
          are_exact.push_back(common.is_exact);
          factors[first] = common.longer;
          partners[first] = (partners[first] * common.first_share)
                                .addcmul_(partners[second], common.second_share);
          factors[second] = partners[second] = Tensor();
          has_new_right[first] = has_new_right[first] || side == 0;
        }
      }
    }
  }
  for (std::vector<Tensor>& side : sides) {
    std::erase_if(side, [](const Tensor& own) { return !own.defined(); });
  }
  if (sides[0].size() < terms) {
    part.left = at::stack(sides[0], 1);
    part.right = at::stack(sides[1], 1);
  }
  return part;
}

}  // namespace

ParallelTerms::ParallelTerms(const std::vector<JacobianPart>& parts, double epsilon,
                             Readback& readback)
    : tolerance_(256 * epsilon) {
  constexpr int64_t kLeastRows = 512;
  for (size_t i = 0; i < parts.size() && tolerance_ <= std::sqrt(epsilon); ++i) {
    const JacobianPart& part = parts[i];
    // At best about half of the terms go.
    if (const int64_t terms = part.left.size(1);
        terms > 1 && part.rows() >= kLeastRows &&
        are_factors_cheaper(1 + (terms / 2), part.left.size(2), part.right.size(2))) {
      are_likely_[i].resize(2 * terms * terms);
      readback.add(
          at::stack({look_parallel(part.left, tolerance_), look_parallel(part.right, tolerance_)}),
          are_likely_[i].data(), Merge::Max);
    }
  }
}

void ParallelTerms::merge(std::vector<JacobianPart>& parts) const {
  // Both forms of a part are held until the wait, so large ones get a wait of their own.
  constexpr int64_t kMostHeldValues = int64_t{1} << 24U;
  std::vector<std::pair<size_t, JacobianPart>> waiting;
  std::vector<Tensor> are_exact;
  int64_t held = 0;
  for (const auto& [index, is_likely] : are_likely_) {
    const JacobianPart& part =
        waiting.emplace_back(index, merged(parts[index], is_likely, tolerance_, are_exact)).second;
    held += part.left.numel() + part.right.numel();
    if (held > kMostHeldValues || index == are_likely_.rbegin()->first) {
      const bool is_exact = !are_exact.empty() && at::stack(are_exact).all().item<bool>();
      for (auto& [place, own] : std::exchange(waiting, {})) {
        parts[place] = is_exact ? std::move(own) : parts[place];
      }
      are_exact.clear();
      held = 0;
    }
  }
}

}  // namespace torchqn::detail
