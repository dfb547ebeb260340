find_package(GTest CONFIG QUIET)
if(NOT GTest_FOUND)
  # From the sources that `make test` has unpacked, or else from GoogleTest's release.
  include(FetchContent)
  if(POLICY CMP0135)
    cmake_policy(SET CMP0135 NEW)
  endif()
  FetchContent_Declare(googletest
                       URL https://github.com/google/googletest/archive/refs/tags/v1.15.2.tar.gz)
  set(BUILD_GMOCK OFF)
  set(INSTALL_GTEST OFF)
  FetchContent_MakeAvailable(googletest)
endif()

add_executable(
  torchqn_tests
  batch_test.cpp
  collectives_test.cpp
  device_test.cpp
  line_search_test.cpp
  operators_test.cpp
  optimizer_test.cpp
  saved_state_test.cpp
  support/test_device.cpp
  trust_subproblem_test.cpp)
target_link_libraries(torchqn_tests PRIVATE torchqn_internal GTest::gtest_main)
target_compile_definitions(torchqn_tests PRIVATE TORCHQN_SAVED_STATES="${PROJECT_SOURCE_DIR}/tests/saved")
set_target_properties(torchqn_tests PROPERTIES UNITY_BUILD ${TORCHQN_UNITY} UNITY_BUILD_MODE GROUP)
file(GLOB support support/*.h)
torchqn_unit(tests "${support}" . support)

# The CUDA kernels' source, run on the CPU. A wrong index shows only under the address sanitizer.
add_executable(torchqn_cuda_source_tests cuda_source_test.cpp)
target_link_libraries(torchqn_cuda_source_tests PRIVATE torchqn_internal GTest::gtest_main ${CMAKE_DL_LIBS})
target_compile_options(torchqn_cuda_source_tests PRIVATE -fsanitize=address -Wno-unknown-pragmas)
target_link_options(torchqn_cuda_source_tests PRIVATE -fsanitize=address)

foreach(target torchqn_tests torchqn_cuda_source_tests)
  target_include_directories(${target} PRIVATE .)
  # Optimising them would take far longer than running them does.
  target_compile_options(${target} PRIVATE -O0)
endforeach()

foreach(shard 0 1)
  add_test(NAME library_${shard} COMMAND torchqn_tests --gtest_brief=1 --gtest_filter=-*Cuda*)
  set_tests_properties(library_${shard} PROPERTIES ENVIRONMENT
                                                   "GTEST_TOTAL_SHARDS=2;GTEST_SHARD_INDEX=${shard}")
endforeach()
add_test(NAME cuda COMMAND torchqn_tests --gtest_brief=1 --gtest_filter=*Cuda*)
add_test(NAME cuda_source COMMAND torchqn_cuda_source_tests --gtest_brief=1)
