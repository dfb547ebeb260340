#include "model/bounds/free_variables.h"

#include <ATen/ops/cat.h>

#include "ops/box_ops.h"

namespace torchqn::detail {

Tensor columns_with(TensorList rows, TensorList vectors, const Tensor& indices) {
  if (rows[0].scalar_type() != vectors[0].scalar_type()) {
    return at::cat({ops::columns(rows, indices), ops::columns(vectors, indices)}, 1);
  }
  std::vector<Tensor> all = rows.vec();
  all.insert(all.end(), vectors.begin(), vectors.end());
  return ops::columns(all, indices);
}

int64_t most_columns(const History& history) {
  // On the CPU they should stay in the cache, and on a device be worth their launches.
  const int64_t values = history.space().device().is_cpu() ? 1U << 15U : 1U << 21U;
  return std::max<int64_t>(64, values / history.gram().rows());
}

void FreeVariables::drop_oldest_pair() {
  if (gram_.pairs() > 0) {
    gram_.drop_oldest_pair();
  }
}

bool FreeVariables::take_changes(const History& history, double gamma) {
  const VectorSpace& space = history.space();
  const int64_t rows = gram_.rows();
  Gram change = Gram::zeros(rows);
  const Tensor indices = ops::indices_between(changes_, 1, 2);
  const int64_t most = most_columns(history);
  for (int64_t first = 0; first < indices.numel(); first += most) {
    const Tensor part = indices.numel() > most ? indices.slice(0, first, first + most) : indices;
    const std::vector<double> table =
        host_values(columns_with(history.rows().slice(0, rows), speeds_, part));
    for (auto column = table.begin(); column != table.end(); column += rows + 1) {
      change.add_outer({column, column + rows}, column[rows] < 0 ? -1 : 1);
    }
  }
  if (space.collectives().is_distributed()) {
    const Tensor total = to_tensor(change);
    space.readback().add(total, total.mutable_data_ptr<double>(), Merge::Sum).fetch();
    change = to_gram(total);
  }
  constexpr double kMostCancelled = 1e6;
  for (int64_t j = 0; j < rows; ++j) {
    double* column = gram_.column(j);
    const double before = column[j];
    for (int64_t i = 0; i <= j; ++i) {
      column[i] += change.column(j)[i];
    }
    // Only the y are checked. The products of an s over the free variables are always added to
    // those over all variables, whose rounding is as large.
    if (j % 2 == 1 &&
        before > kMostCancelled * (column[j] + (history.gram().at(j - 1, j) / gamma))) {
      return false;
    }
  }
  return true;
}

FreeVariables::Survey FreeVariables::take_pair(Workspace& workspace, const Point& origin,
                                               const History& history, double gamma) {
  const VectorSpace& space = workspace.space;
  const Box& box = *workspace.objective.box();
  const int64_t known = gram_.rows();
  const TensorList pair = history.rows().slice(known, gram_.pairs() < history.pairs() ? 2 : 0);
  const TensorList rows = history.rows().slice(0, known + pair.size());
  const std::array scratch = {space.allocated(workspace.direction),
                              space.allocated(workspace.trial.x),
                              space.allocated(workspace.trial.gradient)};
  const TensorList parts(scratch.data(), 1 + pair.size());

  std::array<double, 3> found{};
  Products products;
  Readback readback = space.readback();
  readback.add(ops::find_free(speeds_, changes_, parts, origin.x, origin.gradient, box.lower(),
                              box.upper(), pair),
               found.data(), Merge::Sum, /*maxima=*/1);
  products.request(readback, ops::dots(rows, parts));
  readback.fetch();
  const auto [squares, changes, greatest_speed] = found;

  if (changes > 0 && known > 0 && !take_changes(history, gamma)) {
    gram_.clear();
  } else if (!pair.empty()) {
    gram_.push(products.column(1, known + 1));
    gram_.push(products.column(2, known + 2));
  }
  return {.products = products.column(0, std::ssize(rows)),
          .squares = squares,
          .greatest_speed = greatest_speed};
}

FreeVariables::Survey FreeVariables::update(Workspace& workspace, const Point& origin,
                                            const History& history, double gamma) {
  if (!speeds_.defined()) {
    workspace.space.allocated(speeds_).zero_();
  }
  workspace.space.allocated(changes_);
  while (true) {
    Survey survey = take_pair(workspace, origin, history, gamma);
    if (gram_.pairs() == history.pairs()) {
      return survey;
    }
  }
}

void FreeVariables::transfer(StateArchive& archive, int64_t most_pairs, int64_t slots) {
  if (archive.predates("free_pairs")) {
    return;
  }
  int64_t pairs = gram_.pairs();
  archive.integer("free_pairs", pairs, most_pairs);
  archive.vector("speeds", speeds_);
  TORCHQN_CHECK_STATE(pairs == 0 || speeds_.defined(), "it has 'free_pairs', but not 'has_speeds'");
  Tensor matrix = to_tensor(gram_);
  archive.matrix("free_gram", matrix, 2 * pairs, 2 * slots);
  if (archive.is_loading()) {
    gram_ = to_gram(matrix);
  }
}

}  // namespace torchqn::detail
