#pragma once

#include <optional>

#include "model/compact/compact_model.h"
#include "model/eigen_model.h"
#include "model/subspace.h"

namespace torchqn::detail {

/// Limited-memory SR1. Outside the span of its pairs the model is a positive multiple of the
/// identity, so within the span of the pairs and the gradient, a small dense problem gives the
/// exact trust-region step (Brust, Erway and Marcia 2017).
class CompactSR1 final : public CompactModel {
 public:
  struct Config {
    int64_t history_size;
    /// For pairs that are all from one point, and whose s span the gradient. The model is then S'Y
    /// on that span, as SR1's would be, and claims no coupling to directions that were not sampled.
    bool stays_in_samples = false;
  };

  using CompactModel::CompactModel;
  void configure(Config config);

  Proposal minimize_within(Workspace& workspace, const Point& origin, double radius) override;
  bool update(Workspace& workspace, Pair& pair) override;
  int64_t resample(const Point& origin, const Fill& fill) override;
  void inverse_product(Tensor& out, const Tensor& vector) override;
  Spectrum spectrum() override;

 private:
  /// The model within the span of one vector, which comes first, and the rows that it uses.
  struct Reduced {
    Subspace subspace;
    EigenModel model;
    /// The pairs that failed the cautious test. They stay in the history, since with another first
    /// matrix they may pass it.
    int64_t skipped;
    bool skipped_newest;
  };

  [[nodiscard]] bool is_usable_sample(double ss, double sy, double yy) const override;
  /// The model's curvature outside the span of its pairs.
  [[nodiscard]] double outer_curvature() const;
  [[nodiscard]] Reduced reduce(const std::vector<double>& products, double squares) const;
  [[nodiscard]] Reduced reduce_to_samples(const Tensor& bordered) const;
  const Reduced& reduced_at(const Point& point);
  Tensor expand(Tensor& out, const Tensor& vector, const Reduced& reduced,
                const Tensor& coordinates);

  bool stays_in_samples_ = false;
  std::optional<Reduced> cached_;
  std::pair<uint64_t, uint64_t> cached_for_;
};

}  // namespace torchqn::detail
