# The C++ examples, the manual's code and each release's program, as a project of its own on the
# installed package. `make test` builds it, and test_cpp_programs.py runs them.
cmake_minimum_required(VERSION 3.22)
project(torchqn_programs LANGUAGES CXX)

find_package(torchqn 0.1 REQUIRED)
find_package(Python REQUIRED COMPONENTS Interpreter)
get_filename_component(root ../.. ABSOLUTE)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY "${PROJECT_BINARY_DIR}")
add_subdirectory("${root}/examples/cpp" examples)

function(add_program name source)
  add_executable(${name} "${source}")
  target_link_libraries(${name} PRIVATE torchqn::torchqn)
  target_precompile_headers(${name} REUSE_FROM support)
endfunction()

file(GLOB_RECURSE pages CONFIGURE_DEPENDS "${root}/docs/*.md")
add_custom_command(
  OUTPUT manual.cpp
  COMMAND Python::Interpreter "${root}/tests/python/support/project_files.py" manual.cpp
  DEPENDS ${pages} "${root}/README.md" "${root}/tests/python/support/project_files.py")
add_program(manual manual.cpp)

file(GLOB releases CONFIGURE_DEPENDS RELATIVE "${root}/tests/released" "${root}/tests/released/*")
foreach(release IN LISTS releases)
  add_program(${release} "${root}/tests/released/${release}/surface.cpp")
endforeach()
