#pragma once

#include "batch/engine.h"
#include "batch/evaluator.h"

namespace torchqn::detail::batch {

/// The memory of all the problems, on the engine's device.
class BatchState {
 public:
  /// At most `slots` problems run at once. It checks the size of the memory before it takes any.
  BatchState(const Tensor& x0, const BatchOptions& options, int64_t slots, Engine engine);

  [[nodiscard]] at::Device device() const { return engine_.home; }
  [[nodiscard]] at::ScalarType dtype() const { return x0_.scalar_type(); }
  [[nodiscard]] double epsilon() const {
    return std::max(epsilon_of(dtype()), epsilon_of(loss_dtype_));
  }

  /// A copy of the points that these problems want evaluated.
  [[nodiscard]] Tensor trials(const Tensor& problems) const {
    return trials_.index_select(0, problems);
  }

  /// Runs a round, for problems and their slots. Returns a code for each, on the host.
  Tensor advance(const Tensor& items, const Evaluator::Result& evaluation);

  /// A copy of the last accepted points, on the device of `x0`.
  [[nodiscard]] BatchResult result(std::vector<Status> statuses) const;

  /// What each problem has come to, with a row for each. A review may change it.
  struct Results {
    Tensor points;
    Tensor gradients;
    Tensor values;
    Tensor evaluations;
    /// Those of FitRound, which are NaN until a fit has ended.
    Tensor inverses;
    Tensor summaries;
  };
  [[nodiscard]] const Results& results() const { return results_; }
  [[nodiscard]] Tensor lower() const { return lower_.expand_as(trials_); }
  [[nodiscard]] Tensor upper() const { return upper_.expand_as(trials_); }
  [[nodiscard]] int64_t count() const { return x0_.size(0); }

 private:
  /// Returns, for one row or for each, whether the bounds leave any room.
  Tensor set_bounds(const Bounds& bounds);
  void set_starts(const Tensor& has_room);
  [[nodiscard]] Tensor side_of_box(const Bound& bound, const char* name, double unbounded) const;
  void allocate(int64_t slots, int64_t max_bytes);
  [[nodiscard]] Tensor for_user(const Tensor& own, at::ScalarType dtype) const;

  Engine engine_;
  Tensor x0_;
  int64_t size_;
  Rules rules_;
  at::ScalarType loss_dtype_;

  /// With one row, or one for each problem.
  Tensor lower_;
  Tensor upper_;
  /// For each problem, whether its start or its bounds are of no use.
  Tensor is_ill_posed_;
  Results results_;
  Tensor trials_;
  Tensor iterations_;
  /// With a row for each slot.
  Tensor states_;
  Tensor numbers_;
  Tensor vectors_;
};

}  // namespace torchqn::detail::batch
