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

#include "graph/backward.h"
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

/// Products with a Hessian, for a batch of vectors.
class HessianProducts {
 public:
  HessianProducts(const Edge& argument, const Tensor& gradient)
      : gradient_(gradient), backward_({argument}, edge_of(gradient), [] {}) {}

  Tensor operator()(const Tensor& vectors) {
    std::vector<int64_t> sizes = gradient_.sizes().vec();
    sizes.insert(sizes.begin(), vectors.size(0));
    const Tensor products =
        gradient_.requires_grad() ? backward_(vectors.reshape(sizes))[0] : Tensor();
    return products.defined()
               ? products.detach().reshape(vectors.sizes()).to(at::kDouble).nan_to_num(0, 0, 0)
               : at::zeros_like(vectors, at::kDouble);
  }

 private:
  const Tensor& gradient_;
  BatchedBackward backward_;
};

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

OuterCurvature::OuterCurvature(const OuterFunction& function) try {
  const std::vector<Tensor> gradients = gradients_at(function.arguments, function.sum.roots,
                                                     function.sum.seeds, /*create_graph=*/true);
  if (!gradients[0].defined() || gradients[0].is_complex()) {
    refuse_rough(function.name);
  }
  argument_ = gradients.size() - 1;
  while (!try_argument(function, gradients[argument_])) {
    if (argument_-- == 0) {
      refuse_concave(function.name);
    }
  }
  if (!function.is_curved && eigenvalues_.numel() > 0 && !eigenvalues_.any().item<bool>()) {
    refuse_kink(function.name);
  }
} catch (const std::exception& error) {
  refuse_missing_derivative(error, function.name);
}

bool OuterCurvature::try_argument(const OuterFunction& function, const Tensor& gradient) {
  if (!gradient.defined() || gradient.is_complex()) {
    return false;
  }
  eigenvectors_ = Tensor();
  if (gradient.numel() == 0) {
    eigenvalues_ = at::zeros_like(gradient, at::kDouble);
    return true;
  }
  HessianProducts hessian(function.arguments[argument_], gradient);
  const double epsilon = product_epsilon(gradient.scalar_type());
  const double rounding = rounding_of(function, gradient);
  const Tensor probe = random_like(gradient).view({1, -1});
  const Tensor image = hessian(probe);
  const std::vector<BlockShape> shapes = block_shapes(gradient.sizes(), argument_ == 0);
  const auto found = std::ranges::find_if(shapes, [&](const BlockShape& own) {
    const Tensor factors =
        random_like(probe.view(own).narrow(1, 0, 1)).expand(own).reshape({1, -1});
    const Tensor error = (hessian(probe * factors) - (image * factors)).abs().max();
    return own[1] == gradient.numel() ||
           (error <= (std::sqrt(epsilon) * image.abs().max()) + rounding).item<bool>();
  });
  if (found == shapes.end()) {
    if (argument_ == 0) {
      refuse_loss(c10::str("a term couples too many of its ", gradient.numel(),
                           " entries with each other (look at ", function.name, ")"));
    }
    return false;
  }
  shape_ = *found;
  const auto [before, size, after] = shape_;
  if (size == 1) {
    eigenvalues_ = (image / probe).view(gradient.sizes());
  } else {
    const Tensor units = at::eye(size, probe.options()).view({size, 1, size, 1});
    const Tensor columns = hessian(units.expand({size, before, size, after}));
    decompose(columns.permute({1, 3, 2, 0}).reshape({-1, size, size}), function.is_quadratic);
  }
  const auto least = eigenvalues_.min().item<double>();
  const auto largest = eigenvalues_.max().item<double>();
  const bool is_concave = argument_ == 0 && least < 0 && largest <= 0;
  if (is_concave || least < -(std::sqrt(epsilon) * largest) - rounding) {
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
