// A Gauss-Newton method follows the loss's graph. torch's optimizers follow whatever is in `.grad`,
// which hooks, custom functions and the closure itself may have changed. This compares the two.
#pragma once

#include "vectors/layout.h"

namespace torchqn::detail {

struct GradientChanges {
  /// For each parameter, the entries whose gradient was set to zero, as a flat mask of its real
  /// values. They stay where they are, as under torch. A mask with no such entry is undefined.
  std::vector<Tensor> held;
  /// Some entries have another size and the same sign, as after clipping. That moves no minimum.
  bool is_rescaled = false;
  /// Some have another sign, so `.grad` belongs to another function.
  bool is_contradicted = false;
};

/// Both lists have a gradient or an undefined tensor for each parameter.
GradientChanges compare_gradients(const Layout& layout, const Tensor& loss, TensorList of_graph,
                                  TensorList of_torch);

}  // namespace torchqn::detail
