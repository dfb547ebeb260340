#pragma once

#include "model/sample_store.h"
#include "pairs/pair_source.h"

namespace torchqn::detail {

/// Makes y the change of the gradient along s, and s the step that rounding let the parameters
/// take.
void take_gradient_difference(Workspace& workspace, const Point& origin, Tensor& s, Tensor& y);

/// New pairs around each origin, along random directions.
class SampledPairs final : public PairSource {
 public:
  struct Config {
    SampleStore* model;
    bool from_hessian;
    double radius;
    int64_t seed;
  };

  using PairSource::PairSource;
  void configure(Config config) { config_ = config; }

  [[nodiscard]] bool needs_products() const override { return config_.from_hessian; }
  void before_step(Workspace& workspace, Model& model, const Point& origin) override;
  void after_step(Workspace& /*workspace*/, Model& /*model*/, Point& /*origin*/,
                  const Attempt& /*attempt*/) override {
    ++draws_;
  }
  void transfer(StateArchive& archive) override { archive.count("draws", draws_); }

 private:
  void draw(const Layout& layout, int64_t sample, Tensor& direction) const;

  Config config_{};
  /// With the seed, the whole state of the generator. It advances only with an accepted step, so a
  /// step that was interrupted or ran out of evaluations is repeated with the same samples.
  int64_t draws_ = 0;
};

}  // namespace torchqn::detail
