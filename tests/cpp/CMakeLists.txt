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

# A library of its own, so that the Python tests can load it too.
add_library(torchqn_test_device SHARED support/test_device.cpp support/test_device_libraries.cpp)
target_include_directories(torchqn_test_device PRIVATE .)
target_link_libraries(torchqn_test_device PRIVATE torchqn_settings torchqn::torch)
set_target_properties(torchqn_test_device PROPERTIES UNITY_BUILD ${TORCHQN_UNITY})
torchqn_reuse_header(torchqn_test_device)

add_executable(
  torchqn_tests
  batch_test.cpp
  collectives_test.cpp
  device_test.cpp
  gauss_newton_test.cpp
  line_search_test.cpp
  operators_test.cpp
  optimizer_test.cpp
  saved_state_test.cpp
  trust_subproblem_test.cpp)
target_link_libraries(torchqn_tests PRIVATE torchqn_internal torchqn_test_device GTest::gtest_main)
target_compile_definitions(torchqn_tests PRIVATE TORCHQN_SAVED_STATES="${PROJECT_SOURCE_DIR}/tests/saved")
set_target_properties(torchqn_tests PROPERTIES UNITY_BUILD ${TORCHQN_UNITY} UNITY_BUILD_MODE GROUP)
file(GLOB support support/*.h)
torchqn_unit(tests "${support}" .)

# The CUDA kernels' source, run on the CPU. A wrong index shows only under the address sanitizer.
add_executable(torchqn_cuda_source_tests cuda_source_test.cpp)
target_link_libraries(torchqn_cuda_source_tests PRIVATE torchqn_internal GTest::gtest_main ${CMAKE_DL_LIBS})
target_compile_options(torchqn_cuda_source_tests PRIVATE -fsanitize=address -Wno-unknown-pragmas)
target_link_options(torchqn_cuda_source_tests PRIVATE -fsanitize=address)

# The stopping rules know nothing of torch, so their tests build in seconds.
file(GLOB stopping_tests stopping/*.cpp)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${stopping_tests})
add_executable(torchqn_stopping_tests ${stopping_tests})
set_target_properties(torchqn_stopping_tests PROPERTIES UNITY_BUILD ${TORCHQN_UNITY})
target_link_libraries(torchqn_stopping_tests PRIVATE torchqn_settings GTest::gtest_main)

foreach(target torchqn_tests torchqn_cuda_source_tests torchqn_stopping_tests)
  target_include_directories(${target} PRIVATE .)
  # Optimising them would take far longer than running them does.
  target_compile_options(${target} PRIVATE -O0)

  # One test for each suite. One for each case would load torch hundreds of times.
  get_target_property(files ${target} SOURCES)
  set(suites "")
  foreach(file IN LISTS files)
    file(STRINGS ${file} lines REGEX "^TEST(_[FP])?\\(")
    list(TRANSFORM lines REPLACE "^[^(]*\\(([A-Za-z0-9]+),.*" "\\1")
    list(APPEND suites ${lines})
  endforeach()
  list(REMOVE_DUPLICATES suites)
  foreach(suite IN LISTS suites)
    add_test(NAME ${suite} COMMAND ${target} --gtest_brief=1 "--gtest_filter=${suite}.*:*/${suite}.*")
  endforeach()
endforeach()
