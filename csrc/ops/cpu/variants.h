#pragma once

#include <string_view>
#include <vector>

#include "ops/cpu/kernels.h"

namespace torchqn::ops::cpu {

struct Variant {
  std::string_view name;
  const Kernels* kernels;
};

/// The variants that this CPU can run, fastest first.
const std::vector<Variant>& runnable_variants();

/// Whether TORCHQN_CPU_KERNEL asks for none of them, to try out the operators of other devices.
bool wants_portable();

/// The variant in use: the one that TORCHQN_CPU_KERNEL names, or else the fastest.
const Variant& active_variant();

/// Makes another variant the one in use, for the whole process.
void select_variant(std::string_view name);

}  // namespace torchqn::ops::cpu
