#pragma once

#include <cstdint>

#include "ops/box_passes.h"

namespace torchqn::ops::cpu {

/// The part of a pass that one call of a kernel does: elements [begin, end) of the vectors, or
/// those rows of a dense matrix. `result` starts as zeros and receives the block's reduction.
struct Block {
  int64_t begin;
  int64_t end;
  double* result;
};

/// The kernels as compiled for one instruction set.
struct Kernels {
  void (*gather)(const GatherPass&, Block);
  void (*scatter)(const ScatterPass&, Block);
  void (*advance)(const AdvancePass&, Block);
  void (*dots)(const DotsPass&, Block);
  void (*store_pair)(const PairPass&, Block);
  void (*combine)(const CombinePass&, Block);
  void (*dense)(const DensePass&, Block);
  void (*free_largest)(const FreeLargestPass&, Block);
  void (*find_free)(const FindFreePass&, Block);
  void (*aim)(const AimPass&, Block);
  void (*columns)(const ColumnsPass&, Block);
};

namespace baseline {
const Kernels& kernels();
}
namespace avx2 {
const Kernels& kernels();
}
namespace avx512 {
const Kernels& kernels();
}

}  // namespace torchqn::ops::cpu
