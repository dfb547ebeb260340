# Compiles the CPU kernels once for each instruction set. The choice is made at run time, so no
# other file may get these flags.

include(CheckCXXSourceRuns)

function(torchqn_add_cpu_variant name)
  set(target torchqn_cpu_${name})
  add_library(${target} OBJECT csrc/ops/cpu/kernels.cpp)
  target_link_libraries(${target} PRIVATE torchqn_settings)
  target_compile_definitions(${target} PRIVATE TORCHQN_VARIANT=${name})
  target_compile_options(${target} PRIVATE -O2 -ffp-contract=off ${ARGN})
  target_sources(torchqn_internal INTERFACE $<TARGET_OBJECTS:${target}>)
endfunction()

torchqn_add_cpu_variant(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|AMD64|amd64)$")
  torchqn_add_cpu_variant(avx2 -mavx2 -mfma)
  if(TORCHQN_ALL_CPUS OR CMAKE_CROSSCOMPILING)
    set(TORCHQN_HAS_AVX512 ON)
  else()
    check_cxx_source_runs("int main() { return !__builtin_cpu_supports(\"avx512f\"); }" TORCHQN_HAS_AVX512)
  endif()
  if(TORCHQN_HAS_AVX512)
    torchqn_add_cpu_variant(avx512 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma)
    set_source_files_properties(csrc/ops/cpu/variants.cpp PROPERTIES COMPILE_DEFINITIONS TORCHQN_HAS_AVX512)
  endif()
endif()
set_source_files_properties(csrc/ops/cpu/variants.cpp PROPERTIES SKIP_PRECOMPILE_HEADERS ON)
