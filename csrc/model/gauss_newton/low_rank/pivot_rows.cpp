// Randomly pivoted Cholesky (Chen, Epperly, Tropp and Webber 2022), in blocks. Candidates are drawn
// in proportion to their squared lengths outside the subspace, and the best become pivots P. With L
// the Cholesky factor of their outside parts' products, the new vectors and images are
//
//     Q+ = (A_P' - Q F_P') L^-T        F+ = (A A_P' - F F_P') L^-T.
//
// The second is cheap, since the kernel AA' comes from the factors. But it subtracts squares, and
// so is rounding once a row's outside part is below about 1e-7 of the row. From there on the work
// is done on the rows themselves: they are orthogonalised two or three times, and F+ = A Q+.
#include "model/gauss_newton/low_rank/pivot_rows.h"

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/TensorOperators.h>
#include <ATen/core/PhiloxRNGEngine.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/linalg_solve_triangular.h>
#include <ATen/ops/where.h>
#include <ATen/record_function.h>

#include <numeric>

#include "model/gauss_newton/low_rank/pivot_choice.h"
#include "vectors/layout.h"

namespace torchqn::detail {
namespace {

/// What a pivot must take from the trace, as a share of the damping. With fewer pivots the step is
/// hardly worse, but the corrections are, and late in a run so is the error between the points.
constexpr double kLeastGain = 0.03;

int64_t candidates_for(int64_t pivots) { return 1 + (3 * std::min(pivots, kPivotsInBlock) / 2); }

/// Rows that were drawn, on all ranks together.
struct DrawnRows {
  /// This rank's, in rising order, and the place of the first among all.
  std::vector<int64_t> own = {};
  int64_t first = 0;
  int64_t count;
  /// The sum of the weights of all rows.
  double total = 0;
};

/// One row from each of `count` equal shares of the weights, which repeats fewer rows than
/// independent draws do.
DrawnRows draw_rows(const VectorSpace& space, const Tensor& weights, int64_t count,
                    const at::Generator& generator) {
  // A device may sum in any order, and a run must repeat.
  std::vector<double> sums = host_values(weights);
  std::partial_sum(sums.begin(), sums.end(), sums.begin());
  const int64_t rank = space.collectives().rank();
  std::vector<double> ends(space.collectives().size());
  ends[rank] = sums.empty() ? 0 : sums.back();
  space.readback().add_flags(ends).fetch();
  std::partial_sum(ends.begin(), ends.end(), ends.begin());
  const double begin = rank == 0 ? 0 : ends[rank - 1];
  DrawnRows sample = {.count = count, .total = ends.back()};
  const std::vector<double> offsets =
      host_values(at::empty({count}, at::kDouble).uniform_(0, 1, generator));
  for (int64_t i = 0; i < count; ++i) {
    const double place =
        (static_cast<double>(i) + offsets[i]) / static_cast<double>(count) * sample.total;
    if (place < begin) {
      ++sample.first;
    } else if (place < ends[rank]) {
      sample.own.push_back(std::upper_bound(sums.begin(), sums.end() - 1, place - begin) -
                           sums.begin());
    }
  }
  return sample;
}

class PivotSearch {
 public:
  PivotSearch(StepSubspace& subspace, const ScaledJacobian& jacobian, const RowKernel& kernel,
              double damping, int64_t draw)
      : subspace_(subspace),
        jacobian_(jacobian),
        kernel_(kernel),
        linear_(jacobian.linear()),
        generator_(at::detail::createCPUGenerator(at::Philox4_32(0, draw)())),
        least_gain_(kLeastGain * damping),
        squares_(kernel.diagonal()),
        outside_(squares_.clone()),
        epsilon_(epsilon_of(squares_.scalar_type())) {
    linear_.space().readback().add(squares_.sum(), &trace_, Merge::Sum).fetch();
    // A pivot with this share of its square left has an image whose error has a square of about
    // epsilon^2 trace / share. That must stay far below the damping.
    floor_ = std::clamp(1e3 * epsilon_ * epsilon_ * trace_ / damping, 500 * epsilon_,
                        std::sqrt(epsilon_));
  }

  void run(PivotLimits most) {
    double total_before_short_block = std::numeric_limits<double>::infinity();
    while (subspace_.size() < most.in_all && std::isfinite(trace_)) {
      const int64_t room =
          std::min({kPivotsInBlock, most.in_block, most.in_all - subspace_.size()});
      const DrawnRows sample =
          draw_rows(linear_.space(), at::where(outside_ > floor_ * squares_, outside_, 0.0),
                    candidates_for(room), generator_);
      // Near the floor, the rows that it hides have much of what is left.
      const double hidden = uses_kernel() ? floor_ * trace_ : 0;
      if (!(sample.total + hidden > least_gain_)) {
        return;
      }
      // The estimates of what is left have met their rounding if a block neither fills nor lowers
      // them. Each further one would add only a pivot or two.
      if (sample.total > total_before_short_block / 2) {
        return;
      }
      const Pivots pivots = sample.total > 3 * hidden ? add_block(sample, room) : Pivots();
      if (pivots.are_enough || (pivots.indices.empty() && !uses_kernel())) {
        return;
      }
      const bool is_short = !uses_kernel() && 4 * std::ssize(pivots.indices) < 3 * room;
      total_before_short_block = is_short ? sample.total : std::numeric_limits<double>::infinity();
      if (pivots.indices.empty()) {
        leave_kernel();
      }
    }
  }

 private:
  [[nodiscard]] bool uses_kernel() const { return !probes_.defined(); }

  /// The outside squares can no longer be found by subtraction. But for a random vector outside
  /// the subspace, they are the expected squares of its image.
  void leave_kernel() {
    constexpr int64_t kProbes = 8;
    const Tensor whole = at::empty({kProbes, linear_.jacobian().columns()}, at::kDouble)
                             .uniform_(-1, 1, generator_)
                             .sign_()
                             .to(squares_.options());
    probes_ = subspace_.project_out(subspace_.project_out(subspace_.slice_of(whole).contiguous()));
    probe_images_ = jacobian_.times_each(subspace_.whole_of(probes_));
    outside_ = probe_images_.square().mean(0);
    floor_ = std::pow(1e4 * epsilon_, 2);
  }

  Pivots add_block(const DrawnRows& sample, int64_t room) {
    const RowKernel::Rows rows = kernel_.gather(sample.own, sample.first, sample.count);
    Tensor inside = squares_.new_zeros({sample.count, subspace_.size()});
    inside.narrow(0, sample.first, std::ssize(sample.own))
        .copy_(subspace_.images().columns_at(indices_for(inside, sample.own)));
    inside = linear_.summed(inside);
    return uses_kernel() ? add_by_kernel(rows, inside, sample.total, room)
                         : add_by_rows(rows, inside, sample.total, room);
  }

  /// `inside` has the rows' coordinates in the subspace.
  Pivots add_by_kernel(const RowKernel::Rows& rows, const Tensor& inside, double trace,
                       int64_t room) {
    const Tensor products = kernel_.products_among(rows);
    Pivots pivots =
        choose(products.addmm(inside, inside.t(), 1, -1), products.diagonal(), trace, room);
    if (!pivots.indices.empty()) {
      const Tensor indices = indices_for(inside, pivots.indices);
      const RowKernel::Rows chosen = RowKernel::chosen(rows, indices);
      const Tensor own_inside = inside.index_select(0, indices);
      const Tensor images = normalised(
          pivots,
          subspace_.images().add_combination(kernel_.products_with_all(chosen), own_inside, -1));
      subspace_.append(normalised(pivots, outside_of(chosen, own_inside)), images);
      outside_.sub_(images.square_().sum(0));
    }
    return pivots;
  }

  Pivots add_by_rows(const RowKernel::Rows& rows, const Tensor& inside, double trace,
                     int64_t room) {
    RECORD_USER_SCOPE("torchqn::orthogonalise_rows");
    const Tensor outside = orthogonalised(outside_of(rows, inside));
    Pivots pivots =
        choose(linear_.summed(outside.mm(outside.t())), inside.square().sum(1), trace, room);
    if (!pivots.indices.empty()) {
      const Tensor vectors =
          normalised(pivots, outside.index_select(0, indices_for(inside, pivots.indices)));
      const Tensor images = jacobian_.times_each(subspace_.whole_of(vectors));
      subspace_.append(vectors, images);
      probe_images_.addmm_(linear_.summed(probes_.mm(vectors.t())), images, 1, -1);
      outside_ = probe_images_.square().mean(0);
    }
    return pivots;
  }

  /// The vectors from the kernel are orthogonal only to half of the digits, so a projection leaves
  /// that share of what it removes. Where that was most of a row, it is repeated. Otherwise the
  /// error would grow from block to block, until the subspace was of no use.
  [[nodiscard]] Tensor orthogonalised(Tensor rows) const {
    const auto squares_of = [&](const Tensor& own) { return linear_.summed(own.square().sum(1)); };
    const Tensor before = squares_of(rows);
    rows = subspace_.project_out(rows);
    double fall = 0;
    linear_.space()
        .readback()
        .add((before / squares_of(rows)).nan_to_num(1).max(), &fall, Merge::Max)
        .fetch();
    constexpr double kLargestFall = 100;
    return fall > kLargestFall ? subspace_.project_out(rows) : rows;
  }

  [[nodiscard]] Tensor outside_of(const RowKernel::Rows& rows, const Tensor& inside) const {
    return subspace_.vectors().add_combination(
        subspace_.slice_of(kernel_.matrix_of(rows)).contiguous(), inside, -1);
  }

  [[nodiscard]] Pivots choose(const Tensor& products, const Tensor& squares, double trace,
                              int64_t room) const {
    Candidates candidates = {.products = std::vector<double>(products.numel()),
                             .floors = std::vector<double>(squares.numel()),
                             .trace = trace};
    linear_.space()
        .readback()
        .add(products, candidates.products.data(), Merge::Max)
        .add(floor_ * squares, candidates.floors.data(), Merge::Max)
        .fetch();
    return choose_pivots(candidates, room, least_gain_);
  }

  /// L^-1 rows, in place.
  static Tensor normalised(const Pivots& pivots, Tensor rows) {
    const Tensor triangle =
        host_tensor(pivots.triangle).view({rows.size(0), rows.size(0)}).to(rows.options());
    return at::linalg_solve_triangular_out(rows, triangle, rows, /*upper=*/false);
  }

  StepSubspace& subspace_;
  const ScaledJacobian& jacobian_;
  const RowKernel& kernel_;
  const Linearization& linear_;
  at::Generator generator_;
  double least_gain_;
  /// For each of this rank's rows, its squared length, and that of its part outside the subspace.
  Tensor squares_;
  Tensor outside_;
  double epsilon_;
  double trace_ = 0;
  /// An outside square below this share of the row's own is rounding.
  double floor_ = 0;
  /// Slices of random vectors, and the images of their outside parts.
  Tensor probes_;
  Tensor probe_images_;
};

}  // namespace

void add_pivot_rows(StepSubspace& subspace, const ScaledJacobian& jacobian, const RowKernel& kernel,
                    double damping, PivotLimits most, int64_t draw) {
  RECORD_USER_SCOPE("torchqn::pivot_rows");
  PivotSearch(subspace, jacobian, kernel, damping, draw).run(most);
}

double values_for_pivoting(int64_t rows, int64_t columns, int64_t in_block) {
  // The candidates are gathered, formed and joined, and the pivots have images.
  return static_cast<double>(candidates_for(in_block) * ((3 * columns) + rows));
}

}  // namespace torchqn::detail
