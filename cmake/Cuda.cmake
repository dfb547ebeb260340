# Builds the CUDA kernels if TORCHQN_CUDA is ON, or if it is AUTO and both nvcc and a CUDA build of
# torch are present. A GPU is not needed. Sets torchqn_cuda_architectures, empty if they are not built.

set(default AUTO)
if(DEFINED ENV{TORCHQN_CUDA})
  set(default "$ENV{TORCHQN_CUDA}")
endif()
set(TORCHQN_CUDA ${default} CACHE STRING "Whether to build the CUDA kernels: AUTO, ON or OFF")
string(TOUPPER "${TORCHQN_CUDA}" wanted)
if(NOT wanted MATCHES "^(AUTO|ON|OFF|1|0)$")
  message(FATAL_ERROR "TORCHQN_CUDA must be AUTO, ON or OFF, got '${TORCHQN_CUDA}'")
endif()

set(torchqn_cuda_architectures "")
torchqn_torch_library(c10_cuda c10_cuda)
set(obstacle "")
if(NOT wanted)
  set(obstacle "TORCHQN_CUDA is OFF")
elseif(NOT EXISTS "${c10_cuda}")
  set(obstacle "this torch is not a CUDA build")
else()
  include(CheckLanguage)
  check_language(CUDA)
  if(NOT CMAKE_CUDA_COMPILER)
    set(obstacle "no working nvcc is on the path")
  endif()
endif()

if(NOT obstacle)
  enable_language(CUDA)
  file(STRINGS "${c10_cuda}" runtime REGEX "^libcudart.*\\.so\\.[0-9]+" LIMIT_COUNT 1)
  string(REGEX REPLACE ".*\\.so\\.([0-9]+).*" "\\1" torch_major "${runtime}")
  string(REGEX MATCH "^[0-9]+" nvcc_major "${CMAKE_CUDA_COMPILER_VERSION}")
  if(nvcc_major LESS 12 OR (runtime AND NOT nvcc_major EQUAL torch_major))
    set(obstacle "nvcc is CUDA ${nvcc_major} and torch was built for CUDA ${torch_major}")
  endif()
endif()

if(obstacle AND wanted MATCHES "^(ON|1)$")
  message(FATAL_ERROR "TORCHQN_CUDA is ON, but ${obstacle}")
elseif(obstacle)
  message(STATUS "torchqn: no CUDA kernels, because ${obstacle}")
  return()
endif()

include(${CMAKE_CURRENT_LIST_DIR}/CudaArchitectures.cmake)
torchqn_choose_architectures(architectures torchqn_cuda_architectures)
message(STATUS "torchqn: CUDA kernels for ${torchqn_cuda_architectures}")

add_library(torchqn_cuda_kernels OBJECT csrc/batch/cuda/round.cu csrc/ops/cuda/kernels.cu)
target_include_directories(torchqn_cuda_kernels PRIVATE csrc include)
set_target_properties(torchqn_cuda_kernels PROPERTIES CUDA_ARCHITECTURES "${architectures}"
                                                      CUDA_VISIBILITY_PRESET hidden)
# As a flag, because CMake before 3.25.2 does not know that nvcc has C++20.
target_compile_options(torchqn_cuda_kernels PRIVATE -std=c++20 --expt-relaxed-constexpr)

target_sources(torchqn_objects PRIVATE csrc/ops/cuda/backend.cpp)
set_source_files_properties(csrc/ops/cuda/backend.cpp PROPERTIES UNITY_GROUP ops)
set_source_files_properties(csrc/batch/engine.cpp PROPERTIES COMPILE_DEFINITIONS TORCHQN_HAS_CUDA)
target_include_directories(torchqn_objects SYSTEM PRIVATE ${CMAKE_CUDA_TOOLKIT_INCLUDE_DIRECTORIES})

# The static runtime looks for the driver only when a kernel is launched, so the library still
# loads on a machine that has none.
find_library(TORCHQN_CUDART cudart_static HINTS ${CMAKE_CUDA_IMPLICIT_LINK_DIRECTORIES} REQUIRED)
find_package(Threads REQUIRED)
target_sources(torchqn_internal INTERFACE $<TARGET_OBJECTS:torchqn_cuda_kernels>)
target_link_libraries(torchqn_internal INTERFACE "${c10_cuda}" "${TORCHQN_CUDART}" Threads::Threads
                                                 ${CMAKE_DL_LIBS} rt)
