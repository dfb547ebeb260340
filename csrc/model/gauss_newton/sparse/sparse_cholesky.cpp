#include "model/gauss_newton/sparse/sparse_cholesky.h"

#ifdef TORCHQN_HAS_EIGEN

#include <Eigen/OrderingMethods>
#include <Eigen/SparseCholesky>
#include <algorithm>
#include <limits>
#include <utility>

namespace torchqn::detail {
namespace {

using SparseMatrix = Eigen::SparseMatrix<double>;

/// What depends on the pattern alone.
struct Ordering {
  /// The rows of an upper triangle are the columns of a lower one.
  [[nodiscard]] Eigen::Map<const SparseMatrix> lower_with(const double* values) const {
    const auto size = std::ssize(starts) - 1;
    return {size, size, std::ssize(indices), starts.data(), indices.data(), values};
  }
  [[nodiscard]] SparseMatrix ordered_upper_with(const double* values) const {
    SparseMatrix upper(permutation.size(), permutation.size());
    upper.selfadjointView<Eigen::Upper>() =
        lower_with(values).selfadjointView<Eigen::Lower>().twistedBy(permutation);
    return upper;
  }

  Indices starts;
  Indices indices;
  Eigen::PermutationMatrix<Eigen::Dynamic> permutation = {};
  double work = 0;
};

/// The entries in each column of the factor, along the elimination tree (Liu 1986). Eigen counts
/// them too, but allocates them before it tells. Empty if there are more than `most`.
Indices column_counts(const SparseMatrix& upper, double most) {
  Indices parents(upper.cols(), -1);
  Indices seen_in(upper.cols(), -1);
  Indices counts(upper.cols());
  double total = 0;
  for (int32_t j = 0; j < upper.cols() && total <= most; ++j) {
    seen_in[j] = j;
    for (SparseMatrix::InnerIterator entry(upper, j); entry; ++entry) {
      for (int32_t i = entry.index(); std::exchange(seen_in[i], j) != j; i = parents[i]) {
        parents[i] = parents[i] < 0 ? j : parents[i];
        ++counts[i];
        ++total;
      }
    }
  }
  return total <= most ? counts : Indices();
}

class EigenCholesky final : public SparseCholesky {
 public:
  explicit EigenCholesky(std::shared_ptr<const Ordering> ordering)
      : ordering_(std::move(ordering)) {}

  [[nodiscard]] double work() const override { return ordering_->work; }
  [[nodiscard]] std::unique_ptr<SparseCholesky> another() const override {
    return std::make_unique<EigenCholesky>(ordering_);
  }

  bool factor(const double* values) override {
    const SparseMatrix upper = ordering_->ordered_upper_with(values);
    if (!std::exchange(is_analysed_, true)) {
      factors_.analyzePattern(upper);
    }
    factors_.factorize(upper);
    return factors_.info() == Eigen::Success && (factors_.vectorD().array() > 0).all();
  }

  void solve_in_place(double* vector) const override {
    const auto& permutation = ordering_->permutation;
    Eigen::Map<Eigen::VectorXd> own(vector, permutation.size());
    const Eigen::VectorXd ordered = factors_.solve(permutation * own);
    own = permutation.inverse() * ordered;
  }

  void select_from_inverse(double* values) const override {
    const auto [below, diagonal] = inverse_on_factor();
    const auto& places = ordering_->permutation.indices();
    for (int32_t j = 0; j < places.size(); ++j) {
      for (int32_t entry = ordering_->starts[j]; entry < ordering_->starts[j + 1]; ++entry) {
        const auto [first, second] = std::minmax(places[j], places[ordering_->indices[entry]]);
        values[entry] = first == second ? diagonal[first] : below.coeff(second, first);
      }
    }
  }

 private:
  /// The inverse Z of LDL' satisfies Z = D^-1 L^-1 + (I - L')Z. From the last column backwards,
  /// that gives Z on the pattern of L from itself (Takahashi, Fagan and Chin 1973).
  [[nodiscard]] std::pair<SparseMatrix, Eigen::VectorXd> inverse_on_factor() const {
    const SparseMatrix& lower = factors_.matrixL().nestedExpression();
    SparseMatrix below = lower;
    Eigen::VectorXd diagonal = factors_.vectorD().cwiseInverse();
    Eigen::VectorXd column = Eigen::VectorXd::Zero(lower.cols());
    Eigen::VectorXd sums = column;
    for (Eigen::Index j = lower.cols() - 1; j >= 0; --j) {
      for (SparseMatrix::InnerIterator i(lower, j); i; ++i) {
        column[i.index()] = i.value();
        sums[i.index()] = diagonal[i.index()] * i.value();
      }
      for (SparseMatrix::InnerIterator i(lower, j); i; ++i) {
        for (SparseMatrix::InnerIterator k(below, i.index()); k; ++k) {
          sums[k.index()] += k.value() * i.value();
          sums[i.index()] += k.value() * column[k.index()];
        }
      }
      for (SparseMatrix::InnerIterator i(below, j); i; ++i) {
        i.valueRef() = -sums[i.index()];
        diagonal[j] += sums[i.index()] * std::exchange(column[i.index()], 0);
      }
    }
    return {below, diagonal};
  }

  std::shared_ptr<const Ordering> ordering_;
  Eigen::SimplicialLDLT<SparseMatrix, Eigen::Upper, Eigen::NaturalOrdering<int>> factors_;
  bool is_analysed_ = false;
};

}  // namespace

std::unique_ptr<SparseCholesky> SparseCholesky::of(const Sparsity& upper, double most_entries) {
  // Eigen's indices are ints, and its ordering needs room for both triangles and more.
  most_entries = std::min<double>(most_entries, std::numeric_limits<int>::max() / 4.0);
  if (static_cast<double>(upper.size()) > most_entries) {
    return nullptr;
  }
  Ordering ordering = {.starts = {upper.starts.begin(), upper.starts.end()},
                       .indices = upper.indices};
  const std::vector<double> ones(upper.size(), 1);
  const SparseMatrix lower = ordering.lower_with(ones.data());
  Eigen::AMDOrdering<int>()(lower.selfadjointView<Eigen::Lower>(), ordering.permutation);
  ordering.permutation = ordering.permutation.inverse().eval();
  const Indices counts = column_counts(ordering.ordered_upper_with(ones.data()), most_entries);
  for (const double count : counts) {
    ordering.work += count * count / 2;
  }
  return counts.empty()
             ? nullptr
             : std::make_unique<EigenCholesky>(std::make_shared<Ordering>(std::move(ordering)));
}

}  // namespace torchqn::detail

#else

std::unique_ptr<torchqn::detail::SparseCholesky> torchqn::detail::SparseCholesky::of(
    const Sparsity& /*upper*/, double /*most_entries*/) {
  return nullptr;
}

#endif
