#pragma once

#include "model/compact/history.h"

namespace torchqn::detail {

/// A model that is a multiple of the identity plus corrections within the span of its history.
class CompactModel : public Model, public SampleStore {
 public:
  explicit CompactModel(const VectorSpace& space) : history_(space) {}

  [[nodiscard]] bool is_empty() const override { return history_.pairs() == 0; }
  void reset() override { history_.clear(); }
  void transfer(StateArchive& archive) override { history_.transfer(archive); }

  int64_t resample(const Point& /*origin*/, const Fill& fill) override {
    return history_.refill(
        fill, [&](double ss, double sy, double yy) { return is_usable_sample(ss, sy, yy); });
  }

  History& history() { return history_; }
  [[nodiscard]] const History& history() const { return history_; }

 protected:
  [[nodiscard]] virtual bool is_usable_sample(double ss, double sy, double yy) const = 0;

 private:
  History history_;
};

}  // namespace torchqn::detail
