#pragma once

#include <vector>

#include "model/algebra/triangle.h"
#include "vectors/vector_space.h"

namespace torchqn::detail {

/// What stays of a model on a basis when that has to shrink.
struct Compression {
  /// Orthonormal rows: the coordinates of the directions that are kept.
  Tensor kept;
  /// The inverse Hessian on those, and its value on all others.
  Triangle inverse;
  double outside;
};

/// Keeps `count` directions: first the span of the `essential` coordinates, then those along which
/// the model differs most from `outside`. All ranks get the same bits.
Compression compress(const VectorSpace& space, const Triangle& inverse, double outside,
                     std::vector<Numbers> essential, int64_t count);

}  // namespace torchqn::detail
