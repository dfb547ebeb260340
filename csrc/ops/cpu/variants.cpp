#include "ops/cpu/variants.h"

#include <atomic>
#include <cstdlib>
#include <stdexcept>
#include <string>

namespace torchqn::ops::cpu {
namespace {

std::vector<Variant> detect_variants() {
  std::vector<Variant> variants;
#ifdef TORCHQN_HAS_AVX512
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
    variants.push_back({.name = "avx512", .kernels = &avx512::kernels()});
  }
#endif
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    variants.push_back({.name = "avx2", .kernels = &avx2::kernels()});
  }
#elif defined(__aarch64__)
  // Every 64-bit ARM processor has NEON, so it is that architecture's baseline.
  variants.push_back({.name = "neon", .kernels = &baseline::kernels()});
#endif
  variants.push_back({.name = "baseline", .kernels = &baseline::kernels()});
  return variants;
}

const Variant* find_variant(std::string_view name) {
  std::string names;
  for (const Variant& variant : runnable_variants()) {
    if (variant.name == name) {
      return &variant;
    }
    names += (names.empty() ? "" : ", ") + std::string(variant.name);
  }
  throw std::invalid_argument("TORCHQN_CPU_KERNEL is '" + std::string(name) +
                              "', but this CPU can run only: " + names + ", portable");
}

std::string_view requested_name() {
  const char* name = std::getenv("TORCHQN_CPU_KERNEL");
  return name == nullptr ? "" : name;
}

std::atomic<const Variant*>& active() {
  static std::atomic<const Variant*> variant =
      requested_name().empty() ? &runnable_variants().front() : find_variant(requested_name());
  return variant;
}

}  // namespace

const std::vector<Variant>& runnable_variants() {
  static const std::vector<Variant> variants = detect_variants();
  return variants;
}

bool wants_portable() {
  static const bool wants = requested_name() == "portable";
  return wants;
}

const Variant& active_variant() { return *active().load(); }

void select_variant(std::string_view name) { active().store(find_variant(name)); }

}  // namespace torchqn::ops::cpu
