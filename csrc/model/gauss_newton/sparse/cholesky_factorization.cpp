#include <ATen/ops/empty.h>

#include "model/gauss_newton/sparse/factorization.h"
#include "model/gauss_newton/sparse/sparse_cholesky.h"

namespace torchqn::detail {
namespace {

class CholeskyFactors final : public SparseFactors {
 public:
  CholeskyFactors(std::unique_ptr<SparseCholesky> cholesky, int64_t entries)
      : cholesky_(std::move(cholesky)), entries_(entries) {}

  bool factor(const Tensor& values) { return cholesky_->factor(values.const_data_ptr<double>()); }

  [[nodiscard]] Tensor solve(const Tensor& targets) const override {
    Tensor solutions = targets.clone(at::MemoryFormat::Contiguous);
    for (const Tensor& own : solutions.unbind()) {
      cholesky_->solve_in_place(own.mutable_data_ptr<double>());
    }
    return solutions;
  }

  [[nodiscard]] Tensor selected_inverse() const override {
    Tensor values = at::empty({entries_}, at::kDouble);
    cholesky_->select_from_inverse(values.mutable_data_ptr<double>());
    return values;
  }

 private:
  std::unique_ptr<SparseCholesky> cholesky_;
  int64_t entries_;
};

class CholeskyFactorization final : public Factorization {
 public:
  explicit CholeskyFactorization(std::unique_ptr<SparseCholesky> ordered)
      : ordered_(std::move(ordered)) {}

  [[nodiscard]] std::shared_ptr<const SparseFactors> factor(const Tensor& values) const override {
    // Factors that nobody holds any more lend their memory and their analysis to the next.
    if (last_.use_count() != 1) {
      last_ = std::make_shared<CholeskyFactors>(ordered_->another(), values.numel());
    }
    return last_->factor(values) ? last_ : nullptr;
  }
  [[nodiscard]] double work() const override { return ordered_->work(); }

 private:
  std::unique_ptr<SparseCholesky> ordered_;
  mutable std::shared_ptr<CholeskyFactors> last_;
};

}  // namespace

std::unique_ptr<Factorization> by_sparse_cholesky(const Sparsity& upper, double most_values) {
  // An entry has an index of half its size. Error bars take as much again, for the inverse.
  auto ordered = SparseCholesky::of(upper, most_values / 3);
  return ordered ? std::make_unique<CholeskyFactorization>(std::move(ordered)) : nullptr;
}

}  // namespace torchqn::detail
