// All of it comes from products with the Hessian, which take a backward pass through the outer
// function alone. The Hessian couples only the entries along one dimension if it commutes with
// factors that are constant along that dimension. A few products test that, and then one product
// for each entry of a block gives all blocks.
#include "residuals/loss/outer_curvature.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/eye.h>
#include <ATen/ops/ones_like.h>
#include <ATen/ops/where.h>
#include <ATen/ops/zeros_like.h>

#include "ops/factorizations.h"
#include "residuals/probes.h"

namespace torchqn::detail {
namespace {

using BlockShape = std::array<int64_t, 3>;

/// The ways to couple a tensor's entries, the least first: not at all, along one dimension, wholly.
std::vector<BlockShape> block_shapes(at::IntArrayRef sizes, bool is_needed) {
  // A lower argument is only an improvement, and is worth no large blocks.
  constexpr int64_t kLargestOptionalBlock = 64;
  constexpr int64_t kMostValues = int64_t{1} << 26U;
  const int64_t count = c10::multiply_integers(sizes);
  std::vector<BlockShape> shapes = {{count, 1, 1}};
  for (size_t i = sizes.size(); i-- > 0;) {
    if (sizes[i] > 1 && sizes[i] < count && (is_needed || sizes[i] <= kLargestOptionalBlock)) {
      shapes.push_back({c10::multiply_integers(sizes.slice(0, i)), sizes[i],
                        c10::multiply_integers(sizes.slice(i + 1))});
    }
  }
  if (is_needed) {
    shapes.push_back({1, count, 1});
  }
  std::erase_if(shapes,
                [&](const BlockShape& own) { return own[1] > 1 && count * own[1] > kMostValues; });
  return shapes;
}

/// An entry that is not finite would spread to its whole block.
Tensor products_with(const OuterHessian& hessian, const Tensor& vectors) {
  return hessian.times(vectors).to(at::kDouble).nan_to_num(0, 0, 0);
}

/// A second derivative is often a difference of terms that are as large as an entry's seed.
double rounding_of(const OuterFunction& function, const Tensor& gradient) {
  constexpr double kRoundings = 100;
  Tensor sum = gradient.new_zeros({}, at::kDouble);
  for (const Tensor& seed : function.sum.seeds) {
    sum = sum + seed.abs().sum(at::kDouble);
  }
  const double share = function.is_quadratic ? 0 : kRoundings * epsilon_of(gradient.scalar_type());
  return share * sum.item<double>() / static_cast<double>(gradient.numel());
}

}  // namespace

OuterCurvature::OuterCurvature(const OuterFunction& function, bool has_few_values)
    // A quadratic form is a sum of squares, whose error bars need its residuals.
    : largest_block_(
          has_few_values && !function.is_quadratic ? 16 : std::numeric_limits<int64_t>::max()) {
  const std::vector<std::optional<OuterHessian>> hessians = OuterHessian::of(function);
  for (argument_ = hessians.size() - 1;; --argument_) {
    if (const std::optional<OuterHessian>& own = hessians[argument_];
        own && try_argument(function, *own)) {
      break;
    }
    if (argument_ == 0) {
      refuse_concave(function.name);
    }
  }
  if (!function.is_curved && eigenvalues_.numel() > 0 && !eigenvalues_.any().item<bool>()) {
    refuse_kink(function.name);
  }
}

std::optional<BlockShape> OuterCurvature::find_blocks(const OuterHessian& hessian,
                                                      double noise) const {
  const Tensor& gradient = hessian.gradient();
  const Tensor probe = random_like(gradient).view({1, -1});
  const Tensor image = products_with(hessian, probe);
  const Tensor tolerance =
      (std::sqrt(product_epsilon(gradient.scalar_type())) * image.abs().max()) + noise;
  for (const BlockShape& own : block_shapes(gradient.sizes(), argument_ == 0)) {
    if (own[1] > largest_block_) {
      continue;
    }
    const Tensor factors =
        random_like(probe.view(own).narrow(1, 0, 1)).expand(own).reshape({1, -1});
    if (own[1] == gradient.numel() ||
        ((products_with(hessian, probe * factors) - (image * factors)).abs().max() <= tolerance)
            .item<bool>()) {
      return own;
    }
  }
  return std::nullopt;
}

bool OuterCurvature::try_argument(const OuterFunction& function, const OuterHessian& hessian) {
  const Tensor& gradient = hessian.gradient();
  eigenvectors_ = Tensor();
  if (gradient.numel() == 0) {
    eigenvalues_ = at::zeros_like(gradient, at::kDouble);
    return true;
  }
  const double epsilon = product_epsilon(gradient.scalar_type());
  const double noise = rounding_of(function, gradient);
  const Tensor diagonal = hessian.diagonal();
  const auto found =
      diagonal.defined() ? BlockShape{gradient.numel(), 1, 1} : find_blocks(hessian, noise);
  if (!found && argument_ == 0) {
    refuse_unless_few(c10::str("a term couples too many of its ", gradient.numel(),
                               " entries with each other (look at ", function.name, ")"));
  }
  if (!found) {
    return false;
  }
  shape_ = *found;
  const auto [before, size, after] = shape_;
  if (diagonal.defined()) {
    eigenvalues_ = diagonal.to(at::kDouble).nan_to_num(0, 0, 0);
  } else {
    // The product with one unit vector in every block gives a column of each.
    const Tensor units = at::eye(size, gradient.options()).view({size, 1, size, 1});
    const Tensor columns = products_with(hessian, units.expand({size, before, size, after}));
    if (size == 1) {
      eigenvalues_ = columns.view(gradient.sizes());
    } else {
      decompose(columns.permute({1, 3, 2, 0}).reshape({-1, size, size}), function.is_quadratic);
    }
  }
  const Tensor all = eigenvalues_.reshape({1, -1});
  // Within the noise, a term with no positive curvature at all would pass.
  const Tensor is_concave = all.amax(1).le(0) & all.amin(1).lt(0);
  if (!(argument_ == 0 ? is_convex(all, epsilon, noise) & ~is_concave
                       : is_convex(all, epsilon, noise))
           .item<bool>()) {
    return false;
  }
  eigenvalues_.clamp_min_(0);
  if (size > 1) {
    eigenvalues_.masked_fill_(eigenvalues_ < 4 * epsilon * eigenvalues_.amax(1, /*keepdim=*/true),
                              0);
  }
  return true;
}

void OuterCurvature::decompose(const Tensor& blocks, bool may_have_units) {
  // Otherwise a small diagonal entry may be mere rounding, which scaling would magnify.
  const Tensor diagonal = blocks.diagonal(0, 1, 2).abs();
  scales_ =
      may_have_units ? at::where(diagonal > 0, diagonal, 1.0).sqrt() : at::ones_like(diagonal);
  std::tie(eigenvalues_, eigenvectors_) =
      ops::eigh_of_batch(blocks / scales_.unsqueeze(1) / scales_.unsqueeze(2));
}

Tensor OuterCurvature::in_blocks(const Tensor& tensor) const {
  return tensor.reshape(shape_).transpose(1, 2).reshape({-1, 1, shape_[1]});
}

Tensor OuterCurvature::coordinates_of(const Tensor& outputs) const {
  const at::AutoGradMode enable_grad(true);
  return eigenvectors_.defined()
             ? in_blocks(outputs)
                   .bmm((scales_.unsqueeze(2) * eigenvectors_).to(outputs.scalar_type()))
                   .squeeze(1)
             : outputs;
}

Tensor OuterCurvature::slopes_of(const Tensor& gradient) const {
  const Tensor wide = gradient.detach().to(at::kDouble);
  return eigenvectors_.defined()
             ? (in_blocks(wide) / scales_.unsqueeze(1)).bmm(eigenvectors_).squeeze(1)
             : wide;
}

Tensor OuterCurvature::gradient_of(const Tensor& slopes) const {
  return eigenvectors_.defined() ? (eigenvectors_.bmm(slopes.unsqueeze(2)).squeeze(2) * scales_)
                                       .view({shape_[0], shape_[2], shape_[1]})
                                       .transpose(1, 2)
                                 : slopes;
}

}  // namespace torchqn::detail
