// Finds the places where a graph uses a parameter as the weight or the bias of a linear layer.
#pragma once

#include "residuals/graph.h"

namespace torchqn::detail {

/// One product with a weight, or sum with a bias. Each row of its output depends on the parameter
/// through that row of the input alone, so the row's gradient by the parameter is an outer product.
struct LayerUse {
  /// The gradient of the output, as [rows, outputs].
  [[nodiscard]] Tensor by_rows(const Tensor& gradient) const;

  size_t parameter;
  Edge output;
  /// [rows, inputs]. For a bias it is a column of ones.
  Tensor input;
  /// The factor on the product.
  double factor = 1;
  /// Whether the samples are the columns of the output, as in W x.
  bool has_samples_in_columns = false;
  /// Whether the parameter is [inputs, outputs], and not [outputs, inputs] as nn.Linear's is.
  bool has_inputs_first = false;
};

/// The uses behind a residual. Parameters that it also reaches in other ways are marked.
std::vector<LayerUse> find_layer_uses(const Tensor& residual, const Leaves& leaves,
                                      std::vector<bool>& has_other_uses);

}  // namespace torchqn::detail
