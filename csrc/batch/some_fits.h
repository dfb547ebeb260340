#pragma once

#include "batch/batch_state.h"
#include "batch/linear_fits.h"

namespace torchqn::detail::batch {

/// Some of a batch's fits, which are evaluated together and worked on on the host.
class SomeFits {
 public:
  /// `problems` has their rows of the batch, on the host.
  SomeFits(const BatchState& state, Evaluator& evaluator, bool has_fixed_shapes, Tensor problems);

  [[nodiscard]] int64_t size() const { return problems_.numel(); }
  [[nodiscard]] int64_t problem(int64_t i) const { return problems_.accessor<int64_t, 1>()[i]; }

  /// Their rows of a tensor that has one for each problem of the batch.
  [[nodiscard]] Tensor read(const Tensor& all) const {
    return wide_on_host(all.index_select(0, places_));
  }
  void write(const Tensor& all, const Tensor& own) const;
  /// The same for one that has a row for each that the function gets.
  [[nodiscard]] Tensor own_rows(const Tensor& rows) const;
  /// From their points to the rows that the function gets, and may keep.
  [[nodiscard]] Tensor as_selected(const Tensor& own) const;
  [[nodiscard]] LinearizedFits linearized(const Evaluator::Result& evaluation) const;

  Tensor points;
  Tensor lower;
  Tensor upper;

 private:
  const BatchState& state_;
  bool has_fixed_shapes_;
  Tensor problems_;
  /// The same beside the state.
  Tensor places_;
};

}  // namespace torchqn::detail::batch
