// Normalisation layers end in y = scale * normalized + shift, inside their one node. The scale and
// the shift are broadcast over the rows, and the node has saved what gives the normalised input
// again.
#include <ATen/TensorOperators.h>

#include "graph/saved_fields.h"
#include "residuals/jacobian/rules/rules.h"

namespace torchqn::detail {
namespace {

/// Operand 1 is the scale and operand 2 the shift, both as if they had this shape.
std::vector<Use> uses_of_affine(const Site& site, const std::vector<int64_t>& shape,
                                const Tensor& normalized) {
  std::vector<Use> uses;
  if (site.is_trained(1)) {
    uses.push_back(broadcast_use(site, 1, shape,
                                 [=](const Tensor& gradients) { return gradients * normalized; }));
  }
  if (site.is_trained(2)) {
    uses.push_back(broadcast_use(site, 2, shape));
  }
  return uses;
}

/// [channels, 1, ..., 1], for an input of [samples, channels, *space].
std::vector<int64_t> shape_of_channels(const Tensor& input) {
  std::vector<int64_t> shape(input.dim() - 1, 1);
  shape[0] = input.size(1);
  return shape;
}

}  // namespace

#define TORCHQN_TENSOR(field) TORCHQN_SAVED(Saved, site.output, field).toTensor()

std::vector<Use> uses_of_layer_norm(const Site& site) {
  using Saved = struct NativeLayerNormBackward0;
  return uses_of_affine(
      site, integers_of(TORCHQN_SAVED(Saved, site.output, normalized_shape)),
      (TORCHQN_TENSOR(input_) - TORCHQN_TENSOR(result1_)) * TORCHQN_TENSOR(result2_));
}

// The derivative by the input is P (scale * g) for the output's gradient g, where the Jacobian P of
// the normalisation is symmetric. So a gradient u of that derivative gives the scale g * (P u).
std::vector<Use> uses_of_layer_norm_derivative(const Site& site) {
  using Saved = struct NativeLayerNormBackwardBackward0;
  constexpr size_t kScale = 4;
  if (!site.is_trained(kScale)) {
    return {};
  }
  const std::vector<int64_t> shape =
      integers_of(TORCHQN_SAVED(Saved, site.output, normalized_shape));
  std::vector<int64_t> dims(shape.size());
  std::iota(dims.begin(), dims.end(), -std::ssize(shape));
  const Tensor normalized =
      (TORCHQN_TENSOR(input_) - TORCHQN_TENSOR(mean_)) * TORCHQN_TENSOR(rstd_);
  const Tensor factor = TORCHQN_TENSOR(grad_out_) * TORCHQN_TENSOR(rstd_);
  return {broadcast_use(site, kScale, shape, [=](const Tensor& u) {
    return factor * (u - u.mean(dims, /*keepdim=*/true) -
                     (normalized * (u * normalized).mean(dims, /*keepdim=*/true)));
  })};
}

std::vector<Use> uses_of_rms_norm(const Site& site) {
  using Saved = struct FusedRmsNormBackward0;
  return uses_of_affine(site, integers_of(TORCHQN_SAVED(Saved, site.output, normalized_shape)),
                        TORCHQN_TENSOR(input_) * TORCHQN_TENSOR(result1_));
}

std::vector<Use> uses_of_group_norm(const Site& site) {
  using Saved = struct NativeGroupNormBackward0;
  const Tensor input = TORCHQN_TENSOR(input_);
  const auto by_groups = [&](const Tensor& values) {
    return values.reshape({input.size(0), TORCHQN_SAVED(Saved, site.output, group).toInt(), -1});
  };
  const Tensor normalized = (by_groups(input) - by_groups(TORCHQN_TENSOR(result1_))) *
                            by_groups(TORCHQN_TENSOR(result2_));
  return uses_of_affine(site, shape_of_channels(input), normalized.reshape(input.sizes()));
}

namespace {

/// Each back end has a node of its own. In training, all save the mean and the reciprocal of the
/// deviation.
template <class Saved>
std::vector<Use> uses_of_any_batch_norm(const Site& site, const c10::IValue& epsilon) {
  const Tensor input = TORCHQN_TENSOR(input_);
  const std::vector<int64_t> shape = shape_of_channels(input);
  const bool is_training = TORCHQN_SAVED(Saved, site.output, training).toBool();
  const Tensor mean = is_training ? TORCHQN_TENSOR(result1_) : TORCHQN_TENSOR(running_mean_);
  const Tensor factor = is_training ? TORCHQN_TENSOR(result2_)
                                    : (TORCHQN_TENSOR(running_var_) + epsilon.toDouble()).rsqrt();
  return uses_of_affine(site, shape, (input - mean.view(shape)) * factor.view(shape));
}

}  // namespace

std::vector<Use> uses_of_batch_norm(const Site& site) {
  using Saved = struct NativeBatchNormBackward0;
  return uses_of_any_batch_norm<Saved>(site, TORCHQN_SAVED(Saved, site.output, eps));
}

std::vector<Use> uses_of_cudnn_batch_norm(const Site& site) {
  using Saved = struct CudnnBatchNormBackward0;
  return uses_of_any_batch_norm<Saved>(site, TORCHQN_SAVED(Saved, site.output, epsilon));
}

// In eval mode the derivative by the input is g * scale / deviation. In training it mixes the rows.
std::vector<Use> uses_of_batch_norm_derivative(const Site& site) {
  using Saved = struct NativeBatchNormBackwardBackward0;
  constexpr size_t kScale = 2;
  if (!site.is_trained(kScale) || TORCHQN_SAVED(Saved, site.output, train).toBool()) {
    return {};
  }
  const std::vector<int64_t> shape = shape_of_channels(TORCHQN_TENSOR(input_));
  const Tensor variance =
      TORCHQN_TENSOR(running_var_) + TORCHQN_SAVED(Saved, site.output, eps).toDouble();
  const Tensor factor = TORCHQN_TENSOR(grad_out_) * variance.rsqrt().view(shape);
  return {broadcast_use(site, kScale, shape, [=](const Tensor& u) { return factor * u; })};
}

}  // namespace torchqn::detail
