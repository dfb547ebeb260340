# A project of its own, built against an installed torchqn:
#   cmake -S examples/cpp -B build/examples -DCMAKE_PREFIX_PATH=<torchqn.cmake_prefix_path>
cmake_minimum_required(VERSION 3.22)
project(torchqn_examples LANGUAGES CXX)

if(NOT TARGET torchqn::torchqn)
  find_package(torchqn REQUIRED)
endif()

# <torch/torch.h> takes half a minute to compile, so that is done once.
add_library(support STATIC support.cpp)
target_link_libraries(support PUBLIC torchqn::torchqn)
target_precompile_headers(support PRIVATE <torch/torch.h> <torchqn/torchqn.h>)

foreach(name deep_network distributed function_fit minibatch_regression monk sine torchscript)
  add_executable(${name} ${name}.cpp)
  target_link_libraries(${name} PRIVATE support)
  target_precompile_headers(${name} REUSE_FROM support)
endforeach()
