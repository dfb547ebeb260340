#pragma once

#include "loop/method.h"
#include "model/compact/compact_bfgs.h"
#include "pairs/averages.h"

namespace torchqn::detail {

/// The loop of StochasticMLBFGS: one gradient, no search, and momentum on Hg.
class MinibatchLoop final : public Loop {
 public:
  struct Config {
    CompactBFGS* model;
    double momentum;
    double beta;
    int64_t update_period;
    bool damping;
    double min_curvature;
    double max_curvature;
  };

  explicit MinibatchLoop(const VectorSpace& /*space*/) {}
  void configure(Config config) { config_ = config; }

  Outcome run(Workspace& workspace, Method& method, Reporter& reporter) override;
  void transfer(StateArchive& archive) override;

 private:
  void learn(Workspace& workspace, CompactBFGS& model);
  void damp(const VectorSpace& space, const Tensor& s, Tensor& y) const;

  Config config_{};
  Averages averages_;
  /// The averages when the last period ended.
  Averages anchor_;
  int64_t steps_in_period_ = 0;
  bool lacked_gradients_ = false;
  Tensor velocity_;
  /// An upper bound on the velocity's norm, which takes no read from the device.
  double velocity_bound_ = 0;
};

}  // namespace torchqn::detail
