#include "batch/problem_queue.h"

#include <ATen/ops/empty.h>

#include "batch/kernel/round.h"

namespace torchqn::detail::batch {

ProblemQueue::ProblemQueue(int64_t count, int64_t slots)
    : running_(slots), started_(slots), statuses_(count, Status::MaxIter), doubts_(count) {
  for (int64_t slot = 0; slot < slots; ++slot) {
    items_.push_back({.problem = slot, .slot = slot});
  }
}

at::Tensor ProblemQueue::next_round() const {
  at::Tensor rows = at::empty({2, std::ssize(items_)}, at::kLong);
  auto* problems = rows.mutable_data_ptr<int64_t>();
  std::ranges::transform(items_, problems, &Item::problem);
  std::ranges::transform(items_, problems + items_.size(), &Item::slot);
  return rows;
}

void ProblemQueue::record(const at::Tensor& codes) {
  const auto* next_code = codes.const_data_ptr<uint8_t>();
  for (Item& item : items_) {
    if (const uint8_t code = *next_code++; item.is_running && code != kStillRunning) {
      item.is_running = false;
      --running_;
      constexpr uint8_t kDoubts = kHasWeakDirection | kIsIllConditioned;
      statuses_[item.problem] = static_cast<Status>(code & ~kDoubts);
      doubts_[item.problem] = code & kDoubts;
    }
  }
}

bool ProblemQueue::replace_finished(int64_t most) {
  if (running_ == std::ssize(items_)) {
    return false;
  }
  for (Item& item : items_) {
    if (!item.is_running && running_ < most && started_ < std::ssize(statuses_)) {
      item = {.problem = started_++, .slot = item.slot};
      ++running_;
    }
  }
  std::erase_if(items_, [](const Item& own) { return !own.is_running; });
  return true;
}

void ProblemQueue::stop() {
  for (const Item& item : std::exchange(items_, {})) {
    statuses_[item.problem] = item.is_running ? Status::Stopped : statuses_[item.problem];
  }
  std::fill(statuses_.begin() + started_, statuses_.end(), Status::Stopped);
  started_ = std::ssize(statuses_);
  running_ = 0;
}

}  // namespace torchqn::detail::batch
