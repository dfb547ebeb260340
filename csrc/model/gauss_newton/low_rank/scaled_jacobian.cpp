#include "model/gauss_newton/low_rank/scaled_jacobian.h"

#include <ATen/Parallel.h>
#include <ATen/TensorOperators.h>
#include <ATen/record_function.h>

#include "distributed/shared_outcome.h"
#include "ops/cpu/threads.h"
#include "residuals/jacobian/forms/part_products.h"

namespace torchqn::detail {

Tensor ScaledJacobian::scaled(const Tensor& vectors) const {
  return scales_.defined() ? vectors * scales_ : vectors;
}

void ScaledJacobian::share_failure(const std::function<void()>& work) const {
  SharedOutcome(linear_.space().collectives(), "a product with the Jacobian", [&] {
    poll_();
    work();
  }).share(linear_.space().readback(), [](Readback& /*readback*/) {});
}

Tensor ScaledJacobian::times(const Tensor& vector) const {
  Tensor product;
  share_failure([&] { product = linear_.jacobian().times(scaled(vector)); });
  return product;
}

Tensor ScaledJacobian::transposed_times(const Tensor& vector) const {
  Tensor product;
  share_failure([&] { product = linear_.jacobian().transposed_times(vector); });
  return scaled(linear_.summed(product));
}

Tensor ScaledJacobian::products_with_rows(const std::vector<JacobianPart>& vectors) const {
  RECORD_USER_SCOPE("torchqn::row_products");
  const auto& jacobian = FactoredJacobian::of(linear_.jacobian());
  const int64_t count = vectors.front().rows();
  const Tensor products = linear_.residuals().new_empty({count, jacobian.rows()});
  // A panel's products stay in one core's cache until they are complete. A device wants few
  // launches instead.
  const int64_t height = products.is_cpu() ? 256 : 16384;
  const auto write_panel = [&](int64_t index) {
    const int64_t top = index * height;
    const int64_t bottom = std::min(top + height, jacobian.rows());
    const Tensor panel = products.new_zeros({count, bottom - top});
    for (const JacobianPart& part : jacobian.parts()) {
      const int64_t begin = std::max(top, part.first_row);
      const int64_t end = std::min(bottom, part.first_row + part.rows());
      if (begin < end) {
        add_row_products(panel.slice(1, begin - top, end - top), vectors[part.parameter],
                         part.some_rows(begin - part.first_row, end - begin));
      }
    }
    products.slice(1, top, bottom).copy_(panel);
  };
  share_failure([&] {
    const int64_t panels = (jacobian.rows() + height - 1) / height;
    // One panel at a time stays on this thread, and so on the device's current stream.
    const int64_t together = products.is_cpu() ? int64_t{4} * at::get_num_threads() : 1;
    for (int64_t first = 0; first < panels; first += together) {
      ops::cpu::for_each_on_threads(first, std::min(panels, first + together), write_panel);
      poll_();
    }
  });
  return products;
}

Tensor ScaledJacobian::times_each(const Tensor& vectors) const {
  const auto& jacobian = FactoredJacobian::of(linear_.jacobian());
  const Tensor all = scaled(vectors);
  std::vector<JacobianPart> parts;
  parts.reserve(jacobian.parameters());
  for (size_t index = 0; index < jacobian.parameters(); ++index) {
    parts.push_back(JacobianPart::of_matrix(
        index, 0, all.narrow(1, jacobian.first_column(index), jacobian.columns_of(index))));
  }
  return products_with_rows(parts);
}

}  // namespace torchqn::detail
