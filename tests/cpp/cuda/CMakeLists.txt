add_executable(torchqn_cuda_tests cuda_test.cpp)
target_include_directories(torchqn_cuda_tests PRIVATE ..)
target_link_libraries(torchqn_cuda_tests PRIVATE torchqn_internal)
torchqn_reuse_header(torchqn_cuda_tests)

add_test(NAME Cuda COMMAND torchqn_cuda_tests)
set_tests_properties(Cuda PROPERTIES SKIP_RETURN_CODE 77)
