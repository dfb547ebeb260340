#pragma once

#include "model/compact/history.h"

namespace torchqn::detail {

/// The places where x - t g meets a bound, in order. A variable's speed is 1 / t for its own t. Few
/// are usually passed, so they are selected and brought to the host only as they are asked for.
class Breakpoints {
 public:
  struct Item {
    /// 1 / t
    double speed;
    double gradient;
    std::span<const double> column;
  };

  /// `speeds` are as ops::find_free writes them.
  Breakpoints(const History& history, const Tensor& speeds, const Tensor& gradient,
              double greatest_speed)
      : history_(history),
        speeds_(speeds),
        gradient_(gradient),
        greatest_remaining_speed_(greatest_speed) {}

  /// None that is still to come has a greater speed.
  [[nodiscard]] double greatest_remaining_speed() const { return greatest_remaining_speed_; }
  /// The next few, of all ranks. It looks no further than a speed of `least`. They last until the
  /// next call.
  std::vector<Item> next(double least);

 private:
  void select(double least);

  const History& history_;
  const Tensor& speeds_;
  const Tensor& gradient_;
  double greatest_remaining_speed_;
  /// All from this speed up have been selected.
  double selected_to_ = std::numeric_limits<double>::infinity();
  /// This rank's that have not been handed out. They are in order, unless all will go at once.
  Tensor selected_;
  int64_t batch_ = 128;
  bool has_more_ = false;
  std::vector<Tensor> tables_;
};

}  // namespace torchqn::detail
