#pragma once

#include "loop/method.h"
#include "model/gauss_newton/gauss_newton.h"

namespace torchqn::detail {

/// The loop of StochasticGaussNewton: one evaluation, and no search. The new direction d minimises
/// the batch's Gauss-Newton model plus damping |d - momentum p|^2, where p is the last direction.
class ProjectedMomentumLoop final : public Loop {
 public:
  struct Config {
    GaussNewton* model;
    double momentum;
    double damping;
    double max_step;
  };

  explicit ProjectedMomentumLoop(const VectorSpace& /*space*/) {}
  void configure(Config config) { config_ = config; }

  Outcome run(Workspace& workspace, Method& method, Reporter& reporter) override;
  void transfer(StateArchive& archive) override { archive.vector("direction", direction_); }

 private:
  [[nodiscard]] Tensor next_direction(const Linearization& linear) const;

  Config config_{};
  Tensor direction_;
};

}  // namespace torchqn::detail
