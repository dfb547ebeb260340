# Finds LibTorch, as a folder of its own, inside a pip torch or in a conda environment, and
# defines torchqn::torch.
#
# find_package(Torch) is not used, because with a CUDA build of torch it fails unless a CUDA toolkit
# is installed, even for code that runs on the CPU. A project may still call it as well.
#
# The search tries TORCH_ROOT, a torch that find_package(Torch) has found, CMAKE_PREFIX_PATH, the
# folders in torchqn_torch_fallbacks, and last the torch of the python3 on the path.
#
# Sets torchqn_torch_root and torchqn_torch_version, or leaves the first empty.

function(torchqn_find_torch)
  set(candidates ${TORCH_ROOT} $ENV{TORCH_ROOT} ${TORCH_INSTALL_PREFIX})
  if(Torch_DIR)
    list(APPEND candidates "${Torch_DIR}/../../..")
  endif()
  string(REPLACE ":" ";" prefixes_from_environment "$ENV{CMAKE_PREFIX_PATH}")
  foreach(prefix IN LISTS CMAKE_PREFIX_PATH prefixes_from_environment)
    # The second form is that of torch.utils.cmake_prefix_path.
    list(APPEND candidates "${prefix}" "${prefix}/../..")
  endforeach()
  foreach(candidate IN LISTS candidates torchqn_torch_fallbacks ITEMS ask-python)
    if(candidate STREQUAL "ask-python")
      execute_process(
        COMMAND python3 -c
                "import importlib.util as u; print(u.find_spec('torch').submodule_search_locations[0])"
        OUTPUT_VARIABLE candidate OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
    endif()
    set(version_header include/torch/headeronly/version.h)
    # conda-forge's package has only links to the libraries. They and the headers are in its prefix.
    if(NOT EXISTS "${candidate}/${version_header}" AND EXISTS "${candidate}/version.py")
      get_filename_component(candidate "${candidate}/../../../.." ABSOLUTE)
    endif()
    set(header "${candidate}/${version_header}")
    if(candidate AND EXISTS "${header}")
      file(STRINGS "${header}" lines REGEX "^#define TORCH_VERSION_(MAJOR|MINOR) ")
      string(REGEX MATCHALL "[0-9]+" numbers "${lines}")
      list(JOIN numbers "." version)
      get_filename_component(root "${candidate}" ABSOLUTE)
      set(torchqn_torch_root "${root}" PARENT_SCOPE)
      set(torchqn_torch_version "${version}" PARENT_SCOPE)
      return()
    endif()
  endforeach()
  set(torchqn_torch_root "" PARENT_SCOPE)
endfunction()

function(torchqn_torch_library variable name)
  set(${variable}
      "${torchqn_torch_root}/lib/${CMAKE_SHARED_LIBRARY_PREFIX}${name}${CMAKE_SHARED_LIBRARY_SUFFIX}"
      PARENT_SCOPE)
endfunction()

torchqn_find_torch()
set(torchqn_torch_not_found
    "LibTorch 2.11 or later was not found. Pass -DTORCH_ROOT=<a LibTorch folder, or the torch folder in site-packages>."
)

if(torchqn_torch_root AND NOT TARGET torchqn::torch)
  add_library(torchqn::torch INTERFACE IMPORTED GLOBAL)
  target_include_directories(
    torchqn::torch INTERFACE "${torchqn_torch_root}/include"
                             "${torchqn_torch_root}/include/torch/csrc/api/include")
  # conda's torch needs the C++ runtime that lies beside it, which may be newer than the compiler's.
  if(EXISTS "${torchqn_torch_root}/conda-meta")
    target_link_directories(torchqn::torch INTERFACE "${torchqn_torch_root}/lib")
  endif()
  target_compile_features(torchqn::torch INTERFACE cxx_std_20)
  foreach(name torch torch_cpu c10 c10_cuda)
    torchqn_torch_library(library ${name})
    if(NOT EXISTS "${library}")
      continue()
    endif()
    # A program may use no symbol of libtorch, which loads the CUDA back end, so the linker must keep
    # it. c10_cuda must be dropped where it is unused, so that one binary serves a CPU torch too.
    if(CMAKE_SYSTEM_NAME STREQUAL "Linux" AND name STREQUAL "torch")
      set(library "-Wl,--push-state,--no-as-needed,${library},--pop-state")
    elseif(CMAKE_SYSTEM_NAME STREQUAL "Linux" AND name STREQUAL "c10_cuda")
      set(library "-Wl,--push-state,--as-needed,${library},--pop-state")
    endif()
    target_link_libraries(torchqn::torch INTERFACE "${library}")
  endforeach()
endif()
