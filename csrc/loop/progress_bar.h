#pragma once

#include <torchqn/detail/option_table.h>

#include <chrono>
#include <string>

namespace torchqn::detail {

/// One line, which is drawn over itself a few times a second.
class ProgressBar {
 public:
  /// It draws nothing if `write` is empty.
  ProgressBar(Write write, int64_t total) : write_(std::move(write)), total_(total) {}

  [[nodiscard]] bool is_wanted() const { return static_cast<bool>(write_); }
  [[nodiscard]] bool is_due() const { return is_wanted() && Clock::now() >= next_drawing_; }
  /// `caption` follows the count. The last drawing ends the line.
  void draw(int64_t done, const std::string& caption, bool is_last);

 private:
  using Clock = std::chrono::steady_clock;

  Write write_;
  int64_t total_;
  size_t width_ = 0;
  Clock::time_point next_drawing_;
};

}  // namespace torchqn::detail
