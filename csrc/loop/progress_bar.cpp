#include "loop/progress_bar.h"

#include <iostream>

namespace torchqn::detail {

void write_to_standard_error(const std::string& text) { std::cerr << text << std::flush; }

void ProgressBar::draw(int64_t done, const std::string& caption, bool is_last) {
  constexpr int64_t kWidth = 30;
  constexpr std::chrono::milliseconds kPause(200);
  if (!write_) {
    return;
  }
  next_drawing_ = Clock::now() + kPause;
  const int64_t filled = std::min(kWidth, kWidth * done / total_);
  std::string line = c10::str('[', std::string(filled, '#'), std::string(kWidth - filled, ' '),
                              "] ", done, '/', total_, ' ', caption);
  // Spaces wipe out the end of a longer line.
  width_ = std::max(width_, line.size());
  line.resize(width_, ' ');
  write_('\r' + line + (is_last ? "\n" : ""));
}

}  // namespace torchqn::detail
