#pragma once

#include "model/bounds/free_variables.h"
#include "model/compact/compact_model.h"

namespace torchqn::detail {

/// Limited-memory BFGS in compact form: one pass over the history for the inner products, the small
/// algebra on the host, and a second pass that combines the rows.
class CompactBFGS final : public CompactModel {
 public:
  struct Config {
    int64_t history_size;
    bool initial_scaling = true;
    bool damping = false;
    bool needs_complete_gram = false;
    bool has_bounds = false;
    std::optional<at::ScalarType> history_dtype = std::nullopt;
  };

  using CompactModel::CompactModel;
  void configure(Config config);

  Direction direction(Workspace& workspace, const Point& origin) override;
  bool update(Workspace& workspace, Pair& pair) override;
  void inverse_product(Tensor& out, const Tensor& vector) override;
  Spectrum spectrum() override;
  void reset() override;
  void transfer(StateArchive& archive) override;

  /// Hv as the coefficients of v and the rows, given their products with v.
  [[nodiscard]] std::vector<double> coefficients(std::span<const double> products) const {
    return inverse_bfgs_coefficients(history().gram(), gamma(), products);
  }

 private:
  [[nodiscard]] bool is_usable_sample(double ss, double sy, double yy) const override;
  /// The updates start from H = gamma I.
  [[nodiscard]] double gamma() const;
  /// Returns whether it changed the pair.
  bool damp(Pair& pair, const History::Candidate& candidate);

  Config config_{};
  FreeVariables free_;
};

}  // namespace torchqn::detail
