#pragma once

#include <ATen/core/Tensor.h>
#include <torchqn/report.h>

#include <vector>

namespace torchqn::detail::batch {

/// Which problems are waiting, which are running and in which slots, and how the others have ended.
class ProblemQueue {
 public:
  /// The first `slots` of them start.
  ProblemQueue(int64_t count, int64_t slots);

  [[nodiscard]] int64_t unfinished() const { return running_ + std::ssize(statuses_) - started_; }
  [[nodiscard]] const std::vector<Status>& statuses() const { return statuses_; }
  /// Those of round.h with which each problem has ended.
  [[nodiscard]] const std::vector<uint8_t>& doubts() const { return doubts_; }
  void set_status(int64_t problem, Status status) { statuses_[problem] = status; }

  /// The problems of the next round and their slots, as two rows on the host.
  [[nodiscard]] at::Tensor next_round() const;
  /// Takes in a round's codes.
  void record(const at::Tensor& codes);
  /// Gives the slots of finished problems to waiting ones, as long as at most `most` are running.
  /// Returns whether the next round has other problems than the last.
  bool replace_finished(int64_t most);
  void stop();

 private:
  struct Item {
    int64_t problem;
    int64_t slot;
    bool is_running = true;
  };

  std::vector<Item> items_;
  int64_t running_;
  int64_t started_;
  std::vector<Status> statuses_;
  std::vector<uint8_t> doubts_;
};

}  // namespace torchqn::detail::batch
