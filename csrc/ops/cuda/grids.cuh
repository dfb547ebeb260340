// Which kernels each pass launches, on how many blocks. `launch(kernel, blocks, arguments...)` is
// CUDA's own launch, or the tests' stand-in for it.
#pragma once

#include "ops/cuda/box_kernels.cuh"
#include "ops/cuda/kernels.cuh"

namespace torchqn::ops::cuda {

template <class Launch>
void launch_parts(const Launch& launch, const GatherPass& pass, double* partials) {
  with_element(pass.precision,
               [&]<class T>(T) { launch(gather_kernel<T>, parts_of(pass.size), pass, partials); });
}

template <class Launch>
void launch_parts(const Launch& launch, const ScatterPass& pass, double* /*partials*/) {
  with_element(pass.precision,
               [&]<class T>(T) { launch(scatter_kernel<T>, parts_of(pass.size), pass); });
}

template <class Launch>
void launch_parts(const Launch& launch, const AdvancePass& pass, double* partials) {
  with_element(pass.precision,
               [&]<class T>(T) { launch(advance_kernel<T>, parts_of(pass.size), pass, partials); });
}

template <class Launch>
void launch_parts(const Launch& launch, const DotsPass& pass, double* partials) {
  const DotsGrid grid = {
      .row_groups = (pass.rows.count + kRowsAtOnce - 1) / kRowsAtOnce,
      .vector_groups = (pass.vectors.count + kVectorsAtOnce - 1) / kVectorsAtOnce,
      .parts = parts_of(pass.size)};
  with_elements(pass.vectors.precision, pass.rows.precision, [&]<class T, class R>(T, R) {
    launch(dots_kernel<T, R>, grid.row_groups * grid.vector_groups * grid.parts, pass, grid,
           partials);
  });
}

// Two kernels, because every block of the products reads what others would still be subtracting.
template <class Launch>
void launch_parts(const Launch& launch, const PairPass& pass, double* partials) {
  const DotsPass& products = pass.products;
  with_elements(products.vectors.precision, products.rows.precision, [&]<class T, class R>(T, R) {
    launch(difference_kernel<T, R>, parts_of(products.size), pass);
  });
  launch_parts(launch, products, partials);
}

template <class Launch>
void launch_parts(const Launch& launch, const CombinePass& pass, double* partials) {
  with_elements(pass.precision, pass.rows.precision, [&]<class T, class R>(T, R) {
    launch(pass.row == nullptr ? combine_kernel<T, R, 1> : combine_kernel<T, R, 2>,
           parts_of(pass.size), pass, partials);
  });
}

template <class Launch>
void launch_parts(const Launch& launch, const DensePass& pass, double* /*partials*/) {
  with_element(pass.precision, [&]<class T>(T) { launch(dense_kernel<T>, pass.size, pass); });
}

template <class Launch, ElementPass Pass>
void launch_parts(const Launch& launch, const Pass& pass, double* partials) {
  with_elements(pass.precision, pass.rows.precision, [&]<class T, class R>(T, R) {
    launch(element_kernel<Pass, T, R>, parts_of(pass.size), pass, partials);
  });
}

template <class Launch>
void launch_parts(const Launch& launch, const ColumnsPass& pass, double* /*partials*/) {
  with_elements(Precision::Float64, pass.rows.precision, [&]<class R>(double, R) {
    launch(columns_kernel<R>, parts_of(pass.size * pass.rows.count), pass);
  });
}

/// `launch` must do nothing for a grid of no blocks.
template <class Launch, class Pass>
void launch_pass(const Launch& launch, const Pass& pass, const Outputs& outputs) {
  launch_parts(launch, pass, outputs.partials);
  launch(total_kernel<>, outputs.reduction.sums + outputs.reduction.maxima, outputs,
         parts_of(size_of(pass)));
}

}  // namespace torchqn::ops::cuda
