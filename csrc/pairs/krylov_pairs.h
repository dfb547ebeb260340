#pragma once

#include "model/sample_store.h"
#include "pairs/pair_source.h"

namespace torchqn::detail {

/// New pairs around each origin, each along what the one before has found: the first s is the
/// gradient, the next are the last y, and the last is the previous step. They are made orthogonal.
class KrylovPairs final : public PairSource {
 public:
  struct Config {
    SampleStore* model;
    bool from_hessian;
    double radius;
    /// Whether to mix the pairs so that s_i'y_j = 0. A BFGS update spoils the secant equations of
    /// all earlier pairs but conjugate ones.
    bool are_conjugate;
  };

  using PairSource::PairSource;
  void configure(Config config) { config_ = config; }

  [[nodiscard]] bool needs_products() const override { return config_.from_hessian; }
  void before_step(Workspace& workspace, Model& model, const Point& origin) override;
  void after_step(Workspace& workspace, Model& model, Point& origin,
                  const Attempt& attempt) override;
  void reset() override { last_step_ = Tensor(); }
  void transfer(StateArchive& archive) override { archive.vector("last_step", last_step_); }

 private:
  /// Makes `sample` the part of `source` that `earlier` do not span, at the length of the radius.
  /// Returns false if there is none.
  bool take_new_part(const VectorSpace& space, double epsilon, Tensor& sample, const Tensor& source,
                     TensorList earlier) const;

  Config config_{};
  Tensor last_step_;
};

}  // namespace torchqn::detail
