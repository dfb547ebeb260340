// With the independent blocks first, the matrix is [V C; C' U], where V is block diagonal. Let
// V = LL' and Y = L^-1 C. What is left for the shared values is the Schur complement
//
//     S = U - Y'Y,
//
// which is small and is factored densely. With Z = L^-T Y, the inverse of the whole is
//
//     [V^-1 + Z S^-1 Z'   -Z S^-1]
//     [-S^-1 Z'              S^-1].
#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/cholesky_inverse.h>
#include <ATen/ops/eye.h>
#include <ATen/ops/linalg_solve_triangular.h>
#include <ATen/ops/tensor.h>

#include "model/gauss_newton/sparse/factorization.h"
#include "model/gauss_newton/sparse/independent_blocks.h"
#include "ops/factorizations.h"
#include "residuals/jacobian/forms/sparse_jacobian.h"
#include "vectors/vector_space.h"

namespace torchqn::detail {
namespace {

/// IndependentBlocks::Panel, on the device.
struct DevicePanel {
  DevicePanel(const IndependentBlocks::Panel& panel, at::Device device)
      : width(panel.width),
        blocks(width == 0 ? 1 : std::ssize(panel.own) / width),
        own(view_of(panel.own).to(device, at::kLong)),
        neighbours(view_of(panel.neighbours).to(device, at::kLong)),
        entries(at::tensor(panel.entries).to(device)),
        places(at::tensor(panel.places).to(device)) {}

  [[nodiscard]] Tensor array_of(const Tensor& values) const {
    return values.new_zeros({blocks * width * (width + neighbours.numel())})
        .index_copy_(0, places, values.index_select(0, entries))
        .view({blocks, width, width + neighbours.numel()});
  }
  void write_entries(const Tensor& array, const Tensor& values) const {
    values.index_copy_(0, entries, array.reshape({-1}).index_select(0, places));
  }
  /// Of the entries between its neighbours, in a square matrix of the shared values.
  [[nodiscard]] Tensor places_in(const Tensor& square) const {
    return neighbours.add(neighbours.unsqueeze(1), square.size(0)).flatten();
  }

  int64_t width;
  int64_t blocks;
  Tensor own;
  Tensor neighbours;
  Tensor entries;
  Tensor places;
};

struct DevicePanels {
  std::vector<DevicePanel> independent;
  DevicePanel shared;
  int64_t entries;
};

class EliminatedFactors final : public SparseFactors {
 public:
  EliminatedFactors(std::shared_ptr<const DevicePanels> panels, const Tensor& values)
      : panels_(std::move(panels)) {
    const Tensor complement = panels_->shared.array_of(values)[0];
    std::vector<Tensor> failures;
    for (const DevicePanel& panel : panels_->independent) {
      const Tensor array = panel.array_of(values);
      const auto [lower, has_failed] = ops::cholesky(array.slice(2, 0, panel.width));
      failures.push_back(has_failed);
      const Tensor& inverse = inverses_.emplace_back(at::linalg_solve_triangular(
          lower, at::eye(panel.width, lower.options()).unsqueeze(0), /*upper=*/false));
      const Tensor& y =
          couplings_.emplace_back(inverse.bmm(array.slice(2, panel.width)).flatten(0, 1));
      complement.view({-1}).index_add_(0, panel.places_in(complement),
                                       y.t().mm(y).neg_().flatten());
    }
    const auto [lower, has_failed] = ops::cholesky(complement);
    of_complement_ = lower;
    failures.push_back(has_failed.view({1}));
    is_definite = !at::cat(failures).any().item<bool>();
  }

  [[nodiscard]] Tensor solve(const Tensor& targets) const override {
    const Tensor x = targets.t().to(of_complement_.options()).clone(at::MemoryFormat::Contiguous);
    const int64_t count = x.size(1);
    Tensor shared = x.index_select(0, panels_->shared.own);
    std::vector<Tensor> halves;
    for (size_t i = 0; i < inverses_.size(); ++i) {
      const DevicePanel& panel = panels_->independent[i];
      const Tensor own = x.index_select(0, panel.own).view({-1, panel.width, count});
      const Tensor& half = halves.emplace_back(inverses_[i].bmm(own).flatten(0, 1));
      shared.index_add_(0, panel.neighbours, couplings_[i].t().mm(half), -1);
    }
    shared = at::linalg_solve_triangular(of_complement_, shared, /*upper=*/false);
    shared = at::linalg_solve_triangular(of_complement_.t(), shared, /*upper=*/true);
    x.index_copy_(0, panels_->shared.own, shared);
    for (size_t i = 0; i < inverses_.size(); ++i) {
      const DevicePanel& panel = panels_->independent[i];
      halves[i].addmm_(couplings_[i], shared.index_select(0, panel.neighbours), 1, -1);
      x.index_copy_(0, panel.own,
                    inverses_[i].mT().bmm(halves[i].view({-1, panel.width, count})).flatten(0, 1));
    }
    return wide_on_host(x.t());
  }

  [[nodiscard]] Tensor selected_inverse() const override {
    const Tensor values = of_complement_.new_empty({panels_->entries});
    const Tensor shared = at::cholesky_inverse(of_complement_).contiguous();
    panels_->shared.write_entries(shared, values);
    for (size_t i = 0; i < inverses_.size(); ++i) {
      const DevicePanel& panel = panels_->independent[i];
      const int64_t neighbours = panel.neighbours.numel();
      const Tensor z =
          inverses_[i].mT().bmm(couplings_[i].view({panel.blocks, panel.width, neighbours}));
      const Tensor mixed = z.matmul(shared.view({-1})
                                        .index_select(0, panel.places_in(shared))
                                        .view({neighbours, neighbours}));
      panel.write_entries(
          at::cat({inverses_[i].mT().bmm(inverses_[i]).baddbmm_(mixed, z.mT()), -mixed}, 2),
          values);
    }
    return wide_on_host(values);
  }

  bool is_definite;

 private:
  std::shared_ptr<const DevicePanels> panels_;
  /// L^-1 and Y for each panel, and the factor of S.
  std::vector<Tensor> inverses_;
  std::vector<Tensor> couplings_;
  Tensor of_complement_;
};

class BlockElimination final : public Factorization {
 public:
  BlockElimination(DevicePanels panels, at::TensorOptions wide)
      : panels_(std::make_shared<DevicePanels>(std::move(panels))), wide_(wide) {}

  [[nodiscard]] std::shared_ptr<const SparseFactors> factor(const Tensor& values) const override {
    auto factors = std::make_shared<EliminatedFactors>(panels_, values.to(wide_));
    return factors->is_definite ? factors : nullptr;
  }

 private:
  std::shared_ptr<const DevicePanels> panels_;
  at::TensorOptions wide_;
};

}  // namespace

std::unique_ptr<Factorization> by_block_elimination(const Sparsity& upper, double most_values,
                                                    at::TensorOptions wide) {
  // A device wants few launches more than it wants few zeros.
  const at::Device device = wide.device();
  const auto blocks = IndependentBlocks::of(upper, device.is_cpu() ? 1 << 14 : 1 << 20);
  if (!blocks || (2 * blocks->size()) + (2 * static_cast<double>(upper.size())) > most_values) {
    return nullptr;
  }
  DevicePanels panels = {
      .independent = {}, .shared = {blocks->shared, device}, .entries = upper.size()};
  for (const IndependentBlocks::Panel& panel : blocks->panels) {
    panels.independent.emplace_back(panel, device);
  }
  return std::make_unique<BlockElimination>(std::move(panels), wide);
}

}  // namespace torchqn::detail
