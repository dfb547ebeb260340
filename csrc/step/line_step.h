#pragma once

#include <torchqn/options.h>

#include "step/rates.h"
#include "step/step_rule.h"
#include "step/trials.h"

namespace torchqn::detail {

/// A step along the model's direction, of a length that one of the LineSearch rules picks.
class LineStep final : public StepRule {
 public:
  struct Config {
    LineSearch rule;
    Rates rates;
    double c1;
    double c2;
    double self_concordance;
    int64_t max_trials;
  };

  explicit LineStep(const VectorSpace& /*space*/) {}
  void configure(Config config) { config_ = std::move(config); }

  Attempt attempt(Workspace& workspace, Model& model, const Start& start) override;

  [[nodiscard]] bool is_monotone() const override { return config_.rule != LineSearch::Fixed; }
  [[nodiscard]] bool has_memory() const override { return is_monotone() && last_decrease_ > 0; }
  void transfer(StateArchive& archive) override;

 private:
  [[nodiscard]] double first_step(Workspace& workspace, const Direction& direction,
                                  const Start& start) const;
  [[nodiscard]] double curvature_step(Workspace& workspace, const Point& origin,
                                      const Search& search) const;
  bool run_search(Workspace& workspace, Trials& trials, const Point& origin, Search search);

  Config config_{};
  double last_decrease_ = 0;
  Tensor best_gradient_;
};

}  // namespace torchqn::detail
