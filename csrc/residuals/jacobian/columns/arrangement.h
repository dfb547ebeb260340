#pragma once

#include <optional>

#include "graph/graph.h"

namespace torchqn::detail {

/// Which entries of a tensor belong to which problem of a batch.
class Arrangement {
 public:
  /// The problems lie along one dimension. For one problem there need be none.
  Arrangement(at::IntArrayRef shape, int64_t problems, std::optional<int64_t> dimension);
  /// `problem_of_entry` has each entry's problem, or a negative number for an entry that has none.
  /// The problems may then have different numbers of entries.
  Arrangement(const Tensor& problem_of_entry, int64_t problems);

  /// For a tensor whose gradient is `response` of the seeds on the problems' losses.
  static Arrangement by_response(const std::function<Tensor(const Tensor&)>& response,
                                 int64_t problems, const at::TensorOptions& options);

  [[nodiscard]] int64_t problems() const { return problems_; }
  /// The most entries of one problem.
  [[nodiscard]] int64_t length() const { return length_; }
  [[nodiscard]] std::optional<int64_t> dimension() const { return dimension_; }
  [[nodiscard]] bool is_scattered() const { return places_.defined(); }

  /// A row for each problem, padded with zeros. `entries` may be broadcast to the tensor's shape.
  [[nodiscard]] Tensor rows_of(const Tensor& entries) const;
  [[nodiscard]] Tensor entries_of(const Tensor& rows) const;

 private:
  std::vector<int64_t> shape_;
  int64_t problems_;
  int64_t length_ = 0;
  std::optional<int64_t> dimension_;
  /// Where each entry of the rows lies in the flat tensor. Padding lies just behind its end.
  Tensor places_;
};

}  // namespace torchqn::detail
