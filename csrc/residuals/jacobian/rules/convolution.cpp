// Convolutions. Each output is a product of the weight with one patch of the image, so
//
//     dW = sum over samples and positions of (output's gradient) outer (patch).
//
// The units are the samples, and the sum over the positions is taken here. A transposed convolution
// is the same with its output as the image.
#include <ATen/ops/constant_pad_nd.h>

#include "graph/saved_fields.h"
#include "residuals/jacobian/rules/rules.h"

namespace torchqn::detail {
namespace {

struct Convolution {
  /// [channels of the smaller side, channels of the image / groups, *kernel]
  std::vector<int64_t> weight_shape;
  std::vector<int64_t> stride;
  std::vector<int64_t> padding;
  std::vector<int64_t> dilation;
  int64_t groups;
  bool is_transposed;
};

template <class Saved>
Convolution convolution_at(const Edge& edge, const Edge& weight) {
  Convolution own = {.weight_shape = shape_at(weight),
                     .stride = integers_of(TORCHQN_SAVED(Saved, edge, stride)),
                     .padding = integers_of(TORCHQN_SAVED(Saved, edge, padding)),
                     .dilation = integers_of(TORCHQN_SAVED(Saved, edge, dilation)),
                     .groups = TORCHQN_SAVED(Saved, edge, groups).toInt(),
                     .is_transposed = TORCHQN_SAVED(Saved, edge, transposed).toBool()};
  // One number stands for all dimensions.
  for (std::vector<int64_t>* numbers : {&own.stride, &own.padding, &own.dilation}) {
    numbers->resize(own.weight_shape.size() - 2, numbers->back());
  }
  return own;
}

/// From [passes, samples, channels, *space] to [passes, samples, groups, positions, values of a
/// patch].
Tensor patches_of(const Tensor& images, const Convolution& own, at::IntArrayRef positions) {
  const auto dimensions = std::ssize(positions);
  std::vector<int64_t> margins;
  for (int64_t dim = dimensions - 1; dim >= 0; --dim) {
    margins.insert(margins.end(), 2, own.padding[dim]);
  }
  Tensor patches = at::constant_pad_nd(images, margins).unflatten(2, {own.groups, -1});
  for (int64_t dim = 0; dim < dimensions; ++dim) {
    const int64_t reach = ((own.weight_shape[2 + dim] - 1) * own.dilation[dim]) + 1;
    patches = patches.unfold(4 + dim, reach, own.stride[dim])
                  .narrow(4 + dim, 0, positions[dim])
                  .slice(-1, 0, reach, own.dilation[dim]);
  }
  return patches.movedim(3, 3 + dimensions).flatten(3 + dimensions).flatten(3, 2 + dimensions);
}

/// The weight's gradient for each sample. Both arguments are [passes, samples, channels, *space].
Factors gradient_by_sample(const Convolution& own, const Tensor& inputs, const Tensor& outputs) {
  const Tensor& images = own.is_transposed ? outputs : inputs;
  const Tensor& responses = own.is_transposed ? inputs : outputs;
  return {.left = responses.flatten(3)
                      .unflatten(2, {own.groups, -1})
                      .matmul(patches_of(images, own, responses.sizes().slice(3)))
                      .flatten(2)};
}

Use use_by_samples(const Site& site) {
  return {.output = site.output,
          .units = shape_at(site.output).at(0),
          .by_units = [](const Tensor& gradients) { return gradients.flatten(2); },
          .weights = {}};
}

LayerWeight kernel_at(const Site& site, size_t operand, decltype(LayerWeight::factors) factors) {
  return {.operand = operand,
          .edge = site.operand(operand),
          .height = size_at(site.operand(operand)),
          .factors = std::move(factors),
          .is_of_a_layer = true};
}

}  // namespace

std::vector<Use> uses_of_convolution(const Site& site) {
  using Saved = struct ConvolutionBackward0;
  Use use = use_by_samples(site);
  if (site.is_trained(1)) {
    const Convolution own = convolution_at<Saved>(site.output, site.operand(1));
    const Tensor inputs =
        TORCHQN_SAVED(Saved, site.output, input_).toTensor().detach().unsqueeze(0);
    use.weights.push_back(
        kernel_at(site, 1, [=](const Tensor& gradients, const Tensor& /*by_units*/) {
          return gradient_by_sample(own, inputs, gradients);
        }));
  }
  if (site.is_trained(2)) {
    use.weights.push_back({.operand = 2,
                           .edge = site.operand(2),
                           .height = size_at(site.operand(2)),
                           .factors = [](const Tensor& gradients, const Tensor& /*by_units*/) {
                             return Factors{.left = gradients.flatten(3).sum(3)};
                           }});
  }
  return {use};
}

// The derivative by the input is a convolution too, with the same weight and the two sides
// exchanged.
std::vector<Use> uses_of_convolution_derivative(const Site& site) {
  using Saved = struct ConvolutionBackwardBackward0;
  Use use = use_by_samples(site);
  if (site.is_trained(2)) {
    const Convolution own = convolution_at<Saved>(site.output, site.operand(2));
    const Tensor outputs =
        TORCHQN_SAVED(Saved, site.output, grad_output_).toTensor().detach().unsqueeze(0);
    use.weights.push_back(
        kernel_at(site, 2, [=](const Tensor& gradients, const Tensor& /*by_units*/) {
          return gradient_by_sample(own, gradients, outputs);
        }));
  }
  return {use};
}

}  // namespace torchqn::detail
