# Compiles the CPU kernels once for each instruction set. The choice is made at run time, so no
# other file may get these flags.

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
  torchqn_add_cpu_variant(avx512 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma)
endif()
