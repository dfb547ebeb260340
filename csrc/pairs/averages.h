#pragma once

#include "vectors/point.h"
#include "vectors/state_archive.h"

namespace torchqn::detail {

/// Moving averages of the parameters and of the gradient.
struct Averages {
  [[nodiscard]] bool has_started() const { return x.defined(); }

  void start_at(const VectorSpace& space, const Tensor& first_x, const Tensor& first_gradient) {
    space.allocated(x).copy_(first_x);
    space.allocated(gradient).copy_(first_gradient);
  }

  void add(const VectorSpace& space, const Point& point, double beta) {
    space.combine(x, x, point.x, {beta, 1 - beta});
    space.combine(gradient, gradient, point.gradient, {beta, 1 - beta});
  }

  void transfer(StateArchive& archive, const std::string& name) {
    archive.vector(name + "_x", x);
    archive.vector(name + "_gradient", gradient);
    TORCHQN_CHECK_STATE(x.defined() == gradient.defined(), "it has only one of '", name,
                        "_x' and '", name, "_gradient'");
  }

  Tensor x;
  Tensor gradient;
};

}  // namespace torchqn::detail
