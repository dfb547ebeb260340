#pragma once

#include "batch/engine.h"
#include "batch/evaluator.h"

namespace torchqn::detail::batch {

/// The memory of all the problems, on the engine's device.
class BatchState {
 public:
  /// Checks the size of the memory before it takes any.
  BatchState(const Tensor& x0, const BatchOptions& options, Engine engine);

  [[nodiscard]] at::Device device() const { return engine_.home; }

  /// A copy of the points that these problems want evaluated.
  [[nodiscard]] Tensor trials(const Tensor& problems) const {
    return trials_.index_select(0, problems);
  }

  /// Runs a round. Returns, on the host, a Status or kStillRunning for each of its problems.
  Tensor advance(const Tensor& problems, const Evaluator::Result& evaluation);

  /// A copy of the last accepted points, on the device of `x0`.
  [[nodiscard]] BatchResult result(std::vector<Status> statuses) const;

 private:
  /// Returns, for one row or for each, whether the bounds leave any room.
  Tensor set_bounds(const Bounds& bounds);
  void set_starts(const Tensor& has_room);
  [[nodiscard]] Tensor side_of_box(const Bound& bound, const char* name, double unbounded) const;
  void allocate(int64_t max_bytes);
  [[nodiscard]] Tensor for_user(const Tensor& own, at::ScalarType dtype) const;

  Engine engine_;
  Tensor x0_;
  int64_t size_;
  Rules rules_;
  bool is_first_ = true;
  at::ScalarType loss_dtype_;

  /// With one row, or one for each problem.
  Tensor lower_;
  Tensor upper_;
  /// For each problem, whether its start or its bounds are of no use.
  Tensor is_ill_posed_;
  Tensor states_;
  Tensor trials_;
  Tensor weights_;
  Tensor values_;
  Tensor iterations_;
  Tensor evaluations_;
  /// [problem, row, entry]
  Tensor vectors_;
};

}  // namespace torchqn::detail::batch
