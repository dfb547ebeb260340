# Builds the CUDA kernels if TORCHQN_CUDA is ON. With AUTO it builds them if torch is a CUDA build,
# there is an nvcc, and either a GPU is present or TORCH_CUDA_ARCH_LIST names one.
# Sets torchqn_cuda_architectures, which is empty if they are not built.

set(default AUTO)
if(DEFINED ENV{TORCHQN_CUDA})
  set(default "$ENV{TORCHQN_CUDA}")
endif()
set(TORCHQN_CUDA ${default} CACHE STRING "Whether to build the CUDA kernels: AUTO, ON or OFF")
string(TOUPPER "${TORCHQN_CUDA}" wanted)
if(NOT wanted MATCHES "^(AUTO|ON|OFF|1|0)$")
  message(FATAL_ERROR "TORCHQN_CUDA must be AUTO, ON or OFF, got '${TORCHQN_CUDA}'")
endif()

include(${CMAKE_CURRENT_LIST_DIR}/CudaArchitectures.cmake)
set(torchqn_cuda_architectures "")
torchqn_torch_library(c10_cuda c10_cuda)
torchqn_present_gpus(gpus)
set(obstacle "")
if(NOT wanted)
  set(obstacle "TORCHQN_CUDA is OFF")
elseif(wanted STREQUAL "AUTO" AND NOT EXISTS "${c10_cuda}")
  set(obstacle "this torch is not a CUDA build")
elseif(wanted STREQUAL "AUTO" AND "${gpus}${TORCH_CUDA_ARCH_LIST}$ENV{TORCH_CUDA_ARCH_LIST}" STREQUAL "")
  set(obstacle "there is no GPU, and TORCH_CUDA_ARCH_LIST names none")
else()
  # NVIDIA's packages on PyPI put nvcc beside torch, or into the environment of pip's build.
  # They are hints, so that they come after the path but before the folders that CMake always tries.
  file(GLOB from_pypi "${torchqn_torch_root}/../nvidia/cu*")
  find_program(CMAKE_CUDA_COMPILER NAMES $ENV{CUDACXX} nvcc
               HINTS ENV PATH ${TORCHQN_NVCC_FOLDER} ${from_pypi} PATHS ENV CUDA_PATH PATH_SUFFIXES bin)
  if(NOT CMAKE_CUDA_COMPILER)
    set(obstacle "no nvcc is on the path")
  else()
    # There nvcc looks for its libraries in lib64, and they are in lib.
    get_filename_component(nvcc_folder "${CMAKE_CUDA_COMPILER}" DIRECTORY)
    if(EXISTS "${nvcc_folder}/../lib/libcudart_static.a")
      string(APPEND CMAKE_CUDA_FLAGS_INIT " -L\"${nvcc_folder}/../lib\"")
    endif()
    file(WRITE "${PROJECT_BINARY_DIR}/try.cu" "#include <cmath>\n__global__ void kernel() {}\n")
    set(host "")
    if(CMAKE_CUDA_HOST_COMPILER OR DEFINED ENV{CUDAHOSTCXX})
      list(APPEND host ${CMAKE_CUDA_HOST_COMPILER} $ENV{CUDAHOSTCXX})
      list(GET host 0 host)
      set(host "-ccbin=${host}")
    endif()
    separate_arguments(flags NATIVE_COMMAND "${CMAKE_CUDA_FLAGS} $ENV{CUDAFLAGS}")
    execute_process(COMMAND "${CMAKE_CUDA_COMPILER}" ${host} ${flags} -std=c++20 -c try.cu
                    WORKING_DIRECTORY "${PROJECT_BINARY_DIR}" RESULT_VARIABLE failure ERROR_VARIABLE why)
    if(failure)
      set(obstacle "${CMAKE_CUDA_COMPILER} cannot compile C++20 here: ${why}")
    endif()
  endif()
endif()

if(obstacle AND wanted MATCHES "^(ON|1)$")
  message(FATAL_ERROR "TORCHQN_CUDA is ON, but ${obstacle}")
elseif(obstacle)
  message(STATUS "torchqn: no CUDA kernels, because ${obstacle}")
  return()
endif()

enable_language(CUDA)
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
target_compile_definitions(torchqn_objects PRIVATE TORCHQN_HAS_CUDA)

# The static runtime looks for the driver only when it is first used. So the library loads on a machine
# that has none, and under a torch of any CUDA version or none.
find_library(TORCHQN_CUDART cudart_static HINTS ${CMAKE_CUDA_IMPLICIT_LINK_DIRECTORIES} "${nvcc_folder}/../lib" REQUIRED)
find_package(Threads REQUIRED)
target_sources(torchqn_internal INTERFACE $<TARGET_OBJECTS:torchqn_cuda_kernels>)
target_link_libraries(torchqn_internal INTERFACE "${TORCHQN_CUDART}" Threads::Threads ${CMAKE_DL_LIBS} rt)
