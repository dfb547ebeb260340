#pragma once

/// For a function that kernels call on the CPU and on CUDA devices alike.
#ifdef __CUDACC__
#define TORCHQN_ANYWHERE __host__ __device__
#else
#define TORCHQN_ANYWHERE
#endif
