// The summary and the progress bar of a batch.
#pragma once

#include <torchqn/report.h>

#include <chrono>
#include <functional>
#include <span>
#include <string>
#include <vector>

namespace torchqn::detail::batch {

/// A line for each status that occurs, with its count and what to do about it.
TORCHQN_API std::string summary(std::span<const Status> statuses);

std::string partly_flat_warning(std::vector<int64_t> rows);

/// One line, which is drawn over itself a few times a second.
class ProgressBar {
 public:
  using Write = std::function<void(const std::string&)>;

  ProgressBar(Write write, int64_t total) : write_(std::move(write)), total_(total) {}

  void show(int64_t finished, int64_t rounds, bool is_last);

 private:
  using Clock = std::chrono::steady_clock;

  Write write_;
  int64_t total_;
  Clock::time_point next_drawing_;
};

}  // namespace torchqn::detail::batch
