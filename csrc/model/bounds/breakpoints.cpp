#include "model/bounds/breakpoints.h"

#include <algorithm>

#include "model/bounds/free_variables.h"
#include "ops/box_ops.h"

namespace torchqn::detail {

void Breakpoints::select(double least) {
  // As the comparison will round it.
  const bool is_single = speeds_.scalar_type() == at::kFloat;
  const double smallest =
      is_single ? std::numeric_limits<float>::min() : std::numeric_limits<double>::min();
  least = std::clamp(least, smallest, std::max(smallest, greatest_remaining_speed_));
  least = is_single ? static_cast<float>(least) : least;
  selected_ = ops::indices_between(speeds_, least, selected_to_);
  selected_to_ = least == smallest ? 0 : least;
  if (!history_.space().shape().counts) {
    selected_ = selected_.slice(0, 0, 0);
  }
  if (selected_.numel() > batch_ || history_.space().collectives().is_distributed()) {
    selected_ = selected_.index_select(
        0, speeds_.index_select(0, selected_).argsort(/*stable=*/true, 0, /*descending=*/true));
  }
}

std::vector<Breakpoints::Item> Breakpoints::next(double least) {
  if (!has_more_) {
    select(least);
  }
  const VectorSpace& space = history_.space();
  const int64_t rows = history_.gram().rows();
  const Tensor indices = selected_.numel() > batch_ ? selected_.slice(0, 0, batch_) : selected_;
  tables_ = space.of_each_rank(columns_with(history_.rows(), {speeds_, gradient_}, indices));
  std::vector<Item> items;
  std::vector<double> own_speeds;
  for (int64_t rank = 0; rank < std::ssize(tables_); ++rank) {
    const auto* values = tables_[rank].const_data_ptr<double>();
    for (int64_t i = 0; i < tables_[rank].size(0); ++i, values += rows + 2) {
      items.push_back(
          {.speed = values[rows], .gradient = values[rows + 1], .column = {values, values + rows}});
      if (rank == space.collectives().rank()) {
        own_speeds.push_back(values[rows]);
      }
    }
  }

  // The order is known only as far as the first rank that has more.
  std::array<double, 1> limit = {selected_.numel() > batch_ ? own_speeds.back() : 0};
  space.readback().add_flags(limit).fetch();
  has_more_ = limit[0] > 0;
  greatest_remaining_speed_ = std::max(limit[0], selected_to_);
  std::erase_if(items, [&](const Item& item) { return item.speed < greatest_remaining_speed_; });
  std::ranges::stable_sort(items, std::greater(), &Item::speed);
  if (has_more_) {
    selected_ = selected_.slice(0, std::ranges::count_if(own_speeds, [&](double speed) {
                                  return speed >= greatest_remaining_speed_;
                                }));
    batch_ = std::max(batch_, std::min(2 * batch_, most_columns(history_)));
  }
  return items;
}

}  // namespace torchqn::detail
