#pragma once

#include <torchqn/nonlinear_cg.h>

#include "model/model.h"

namespace torchqn::detail {

/// d = -g + beta * (the last direction). With a constant beta it is the heavy ball (Polyak 1964).
class ConjugateDirection final : public Model {
 public:
  struct Config {
    /// Empty for the constant `momentum`.
    std::optional<Formula> formula = std::nullopt;
    std::optional<Restart> restart = std::nullopt;
    double momentum = 0;
  };

  explicit ConjugateDirection(const VectorSpace& /*space*/) {}
  void configure(Config config) { config_ = config; }

  [[nodiscard]] bool is_empty() const override { return !last_direction_.defined() || beta() == 0; }
  Direction direction(Workspace& workspace, const Point& origin) override;
  bool update(Workspace& workspace, Pair& pair) override;
  void reset() override;
  void transfer(StateArchive& archive) override;

 private:
  [[nodiscard]] double beta() const { return config_.formula ? beta_ : config_.momentum; }

  Config config_;
  Tensor last_direction_;
  double beta_ = 0;
  int64_t since_restart_ = 0;
};

}  // namespace torchqn::detail
