#pragma once

#include "batch/batch_squares.h"
#include "batch/kernel/round.h"

namespace torchqn::detail::batch {

/// A round's squares as its kernel reads them. It keeps their memory alive.
class SquareRows {
 public:
  /// `options` has the device and the dtype of the round.
  SquareRows(const BatchSquares& squares, at::TensorOptions options);

  /// It lacks the places for the results.
  [[nodiscard]] const FitRound& round() const { return round_; }

 private:
  Rows<const void> rows_of(const Tensor& tensor, bool may_repeat = false);
  template <class Item>
  const Item* on_device(const std::vector<Item>& items);

  at::TensorOptions options_;
  std::vector<Tensor> kept_;
  FitRound round_;
};

}  // namespace torchqn::detail::batch
