#pragma once

#include "graph/backward.h"
#include "residuals/jacobian/layers/colouring.h"
#include "residuals/jacobian/layers/find_uses.h"
#include "residuals/jacobian/memory_limit.h"

namespace torchqn::detail {

/// One tensor of residuals, and its uses.
struct Block {
  Tensor residuals;
  /// A power of two for each entry, from which its passes start.
  Tensor scales;
  BlockGraph graph;
  /// For BatchedBackward.
  std::function<void()> poll;
  /// No colouring with more colours is tried.
  int64_t most_colours = std::numeric_limits<int64_t>::max();
};

/// The backward passes for the colours of one colouring, from a block to some of its uses.
class Passes {
 public:
  Passes(const Block& block, const Colouring& colouring, const std::vector<size_t>& uses,
         const MemoryLimit& memory);

  /// How many colours to take together.
  [[nodiscard]] int64_t batch() const { return batch_; }
  [[nodiscard]] Tensor entries(int64_t first, int64_t count) const;
  /// The values of a vector at those entries, and 0 beyond its end.
  [[nodiscard]] static Tensor at_entries(const Tensor& vector, const Tensor& entries);

  /// For each use, the gradients of its output as [colours, *shape], or undefined if it gets none.
  /// The seeds are the scales times `factors`, which has one for each place in a colour or is
  /// undefined.
  [[nodiscard]] std::vector<Tensor> run(const Tensor& entries, const Tensor& factors = {});

 private:
  const Block& block_;
  Colouring colouring_;
  int64_t batch_;
  BatchedBackward backward_;
};

/// A gradient by units in a form for comparing its units: real, and at least float32.
Tensor comparable(const Tensor& by_units);

}  // namespace torchqn::detail
