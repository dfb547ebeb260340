cmake_minimum_required(VERSION 3.22)
project(torchqn VERSION 0.2.0 LANGUAGES CXX)

option(TORCHQN_ALL_CPUS "Build the AVX-512 kernels even if this machine cannot run them" OFF)
option(TORCHQN_CUDA_TESTS "Build the C++ tests that need a GPU, which need no GoogleTest" OFF)
option(TORCHQN_PYTHON "Build the Python extension, and install in the layout of the package" OFF)
option(TORCHQN_TESTS "Build the C++ tests" OFF)
option(TORCHQN_UNITY "Compile many files as one: faster from scratch, slower after an edit" ON)
option(TORCHQN_WERROR "Treat compiler warnings as errors" OFF)
set(TORCHQN_SANITIZE "" CACHE STRING "Sanitizers to build with, such as address,undefined")

if(PROJECT_IS_TOP_LEVEL AND NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Build type" FORCE)
endif()
# The kernels are unrolled by hand, and the rest gains nothing from -O3 but compile time.
string(REPLACE "-O3" "-O2" CMAKE_CXX_FLAGS_RELEASE "${CMAKE_CXX_FLAGS_RELEASE}")
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)

include(cmake/LibTorch.cmake)
if(NOT torchqn_torch_root OR torchqn_torch_version VERSION_LESS 2.11)
  message(FATAL_ERROR "${torchqn_torch_not_found}")
endif()
message(STATUS "torchqn: torch ${torchqn_torch_version} in ${torchqn_torch_root}")

# What every target of the project is compiled with.
add_library(torchqn_settings INTERFACE)
target_include_directories(torchqn_settings INTERFACE include csrc)
target_compile_features(torchqn_settings INTERFACE cxx_std_20)
target_compile_options(
  torchqn_settings
  INTERFACE "$<$<COMPILE_LANGUAGE:CXX>:-Wall;-Wextra;$<$<BOOL:${TORCHQN_WERROR}>:-Werror>>")
if(TORCHQN_SANITIZE)
  target_compile_options(torchqn_settings INTERFACE
    "$<$<COMPILE_LANGUAGE:CXX>:-fsanitize=${TORCHQN_SANITIZE};-fno-sanitize-recover=all>")
  target_link_options(torchqn_settings INTERFACE -fsanitize=${TORCHQN_SANITIZE})
endif()

file(GLOB_RECURSE sources CONFIGURE_DEPENDS csrc/*.cpp)
list(FILTER sources EXCLUDE REGEX "/csrc/(python|ops/cpu|ops/cuda)/[^/]*$")
add_library(torchqn_objects OBJECT ${sources} csrc/ops/cpu/backend.cpp csrc/ops/cpu/threads.cpp
                                  csrc/ops/cpu/variants.cpp)
target_link_libraries(torchqn_objects PRIVATE torchqn_settings torchqn::torch)
# torch's headers are most of the build. Several of them include all of ATen, so that is parsed here,
# once, with the others that more than one unit needs.
target_precompile_headers(
  torchqn_objects PRIVATE <ATen/ATen.h> <ATen/record_function.h> <torch/csrc/autograd/function.h>
  <torch/csrc/distributed/c10d/ProcessGroup.hpp> <torch/library.h> <torch/optim/optimizer.h>)
# Most of this code only calls torch's operators, and -O2 would add a third to its compile time.
set(lightly_optimised $<$<CONFIG:Release>:-O1>)
target_compile_options(torchqn_objects PRIVATE ${lightly_optimised})

include(cmake/Unity.cmake)
if(TORCHQN_UNITY)
  set_target_properties(torchqn_objects PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
  file(GLOB_RECURSE operator_headers csrc/ops/*.h)
  file(GLOB_RECURSE other_headers include/*.h csrc/*.h)
  list(REMOVE_ITEM other_headers ${operator_headers})
  # Each unit instantiates torch's templates again, so there are only enough to keep a few cores busy.
  torchqn_unit(optim "${other_headers}" csrc/methods csrc/optim csrc/checkpoint csrc/loop csrc/stopping
               csrc/pairs csrc/step csrc/model csrc/model/* csrc/vectors csrc/distributed)
  torchqn_unit(graph "${other_headers}" csrc/residuals csrc/residuals/* csrc/residuals/*/* csrc/objective csrc/graph)
  torchqn_unit(fit "${other_headers}" csrc/batch csrc/inference csrc/step/damped csrc/model/fit
               csrc/model/gauss_newton csrc/model/gauss_newton/*)
  torchqn_unit(ops "${operator_headers}" csrc/ops csrc/ops/portable)
endif()
# Loops that -O2 leaves scalar, or does not unroll. They include nothing of torch's.
set_source_files_properties(
  csrc/batch/kernel/fit/cpu_fits.cpp csrc/model/bounds/cauchy_path.cpp csrc/model/algebra/gram.cpp csrc/model/algebra/triangle.cpp
  csrc/model/gauss_newton/low_rank/pivot_choice.cpp csrc/model/gauss_newton/sparse/independent_blocks.cpp
  csrc/model/gauss_newton/sparse/normal_product.cpp csrc/model/gauss_newton/sparse/sparse_cholesky.cpp
  csrc/residuals/jacobian/sparse/colour_plan.cpp csrc/residuals/jacobian/sparse/pattern_search.cpp
  csrc/residuals/jacobian/sparse/sparsity.cpp
  PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON SKIP_PRECOMPILE_HEADERS ON
             COMPILE_OPTIONS "$<$<CONFIG:Release>:-O3>;-ffp-contract=off")
include(cmake/Eigen.cmake)

# The library with its hidden symbols: what libtorchqn is made of, and what the tests link.
add_library(torchqn_internal INTERFACE)
target_sources(torchqn_internal INTERFACE $<TARGET_OBJECTS:torchqn_objects>)
target_link_libraries(torchqn_internal INTERFACE torchqn_settings torchqn::torch)

include(cmake/CpuKernels.cmake)
include(cmake/Cuda.cmake)

# These have loops and threads of their own. They compile while the header is precompiled.
set(threaded csrc/batch/engine.cpp csrc/ops/cpu/backend.cpp csrc/ops/cpu/threads.cpp)
set_source_files_properties(
  ${threaded} PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON SKIP_PRECOMPILE_HEADERS ON
                         COMPILE_OPTIONS "$<$<CONFIG:Release>:-O2>" COMPILE_DEFINITIONS AT_PER_OPERATOR_HEADERS)

# at::parallel_for is a template, and is serial unless it is compiled with OpenMP. The threads must
# be torch's own, so its copy of the runtime is linked where it has one.
find_package(OpenMP COMPONENTS CXX)
file(GLOB torch_openmp "${torchqn_torch_root}/lib/libgomp*.so.1")
if(OpenMP_CXX_FOUND AND (CMAKE_CXX_COMPILER_ID STREQUAL "GNU" OR NOT torch_openmp))
  separate_arguments(openmp_flags NATIVE_COMMAND "${OpenMP_CXX_FLAGS}")
  set_property(SOURCE ${threaded} APPEND PROPERTY COMPILE_OPTIONS ${openmp_flags})
  target_link_libraries(torchqn_internal INTERFACE "$<IF:$<BOOL:${torch_openmp}>,${torch_openmp},${OpenMP_CXX_LIBRARIES}>")
else()
  message(WARNING "torchqn: this compiler cannot use torch's OpenMP, so the CPU kernels will run on one thread")
endif()

# So that a batch has the same bits as the CUDA kernel's source on any processor, which is tested.
set_property(SOURCE csrc/batch/engine.cpp APPEND PROPERTY COMPILE_OPTIONS -ffp-contract=off)

set_source_files_properties(
  csrc/optim/build_info.cpp
  PROPERTIES SKIP_PRECOMPILE_HEADERS ON COMPILE_DEFINITIONS
             "TORCHQN_VERSION=\"${PROJECT_VERSION}\";TORCHQN_CUDA_ARCHITECTURES=\"${torchqn_cuda_architectures}\"")

add_library(torchqn SHARED)
add_library(torchqn::torchqn ALIAS torchqn)
target_link_libraries(torchqn PUBLIC torchqn::torch PRIVATE $<BUILD_INTERFACE:torchqn_internal>)
target_include_directories(torchqn PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>
                                          $<INSTALL_INTERFACE:include>)

# Lets another target use the library's precompiled header. The compiler takes that only with the
# options and definitions that it was made with.
function(torchqn_reuse_header target)
  target_compile_options(${target} PRIVATE ${lightly_optimised})
  target_compile_definitions(${target} PRIVATE $<TARGET_PROPERTY:torchqn_objects,COMPILE_DEFINITIONS>)
  target_precompile_headers(${target} REUSE_FROM torchqn_objects)
  # Not -fPIE, which an executable would get.
  target_compile_options(${target} PRIVATE -fPIC)
endfunction()

if(TORCHQN_PYTHON)
  find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
  Python_add_library(torchqn_python MODULE WITH_SOABI csrc/python/module.cpp)
  torchqn_torch_library(torch_python torch_python)
  target_link_libraries(torchqn_python PRIVATE torchqn torchqn_settings "${torch_python}")
  set_target_properties(torchqn_python PROPERTIES OUTPUT_NAME _C)
  torchqn_reuse_header(torchqn_python)
endif()

include(cmake/Install.cmake)

if(TORCHQN_TESTS OR TORCHQN_CUDA_TESTS)
  enable_testing()
  add_subdirectory(tests/cpp/cuda)
endif()
if(TORCHQN_TESTS)
  add_subdirectory(tests/cpp)
endif()
