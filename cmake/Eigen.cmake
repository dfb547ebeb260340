# Finds Eigen's headers for the sparse Cholesky factorisation, and sets TORCHQN_EIGEN to their folder.
# They come from the system, from the package that the Python build asks for, or from Eigen's own
# release. A machine that has none of these still builds.

if(TORCHQN_PYTHON AND Python_EXECUTABLE)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c "import sys; print(*(f'{p}/cmeel.prefix/include' for p in sys.path), sep=';')"
    OUTPUT_VARIABLE in_python_packages OUTPUT_STRIP_TRAILING_WHITESPACE)
endif()
set(downloads "${PROJECT_BINARY_DIR}/eigen")
find_path(TORCHQN_EIGEN Eigen/SparseCholesky PATH_SUFFIXES eigen3
          PATHS ${in_python_packages} "${downloads}/eigen-3.4.0" DOC "The folder of Eigen's headers")

if(NOT TORCHQN_EIGEN AND NOT FETCHCONTENT_FULLY_DISCONNECTED)
  # FetchContent would end the build if this failed.
  set(archive "${downloads}/eigen.tar.gz")
  file(DOWNLOAD https://gitlab.com/libeigen/eigen/-/archive/3.4.0/eigen-3.4.0.tar.gz "${archive}"
       INACTIVITY_TIMEOUT 10 TIMEOUT 60 STATUS status)
  if(EXISTS "${archive}")
    file(SHA256 "${archive}" digest)
  endif()
  if(digest STREQUAL "8586084f71f9bde545ee7fa6d00288b264a2b7ac3607b974e54d13e7162c1c72")
    file(ARCHIVE_EXTRACT INPUT "${archive}" DESTINATION "${downloads}")
    set(TORCHQN_EIGEN "${downloads}/eigen-3.4.0")
  endif()
endif()

if(TORCHQN_EIGEN)
  message(STATUS "torchqn: Eigen in ${TORCHQN_EIGEN}")
  set(source csrc/model/gauss_newton/sparse/sparse_cholesky.cpp)
  set_property(SOURCE ${source} APPEND PROPERTY COMPILE_OPTIONS "-isystem${TORCHQN_EIGEN}")
  # The second keeps out the few files of Eigen's that are under the LGPL.
  set_property(SOURCE ${source} APPEND PROPERTY COMPILE_DEFINITIONS TORCHQN_HAS_EIGEN EIGEN_MPL2_ONLY)
else()
  message(WARNING "torchqn: Eigen was not found, so pose graphs and grids will be solved by conjugate "
                  "gradients, which is slower. Install Eigen 3.4, or set TORCHQN_EIGEN to its folder")
endif()
