// A product Jv whose v is NaN in some values, and zero in the others, is NaN in just the residuals
// that depend on those, even where the derivative is zero at this point. That gives the pattern of
// any graph. Random numbers take the place of NaN where it would spread too far, as through a dense
// matrix of zeros and ones, or would reach the user's own code.
//
// Either probe can miss a dependence that shows only later, as behind a mask. So each Jacobian is
// checked against autograd's J'w, and if that fails the pattern is sought again.
#include "residuals/jacobian/sparse/sparse_finder.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/ones.h>
#include <ATen/ops/repeat_interleave.h>
#include <ATen/ops/zeros.h>
#include <ATen/record_function.h>

#include <numeric>

#include "graph/backward.h"
#include "graph/giving_way.h"
#include "residuals/jacobian/forms/graph_jacobian.h"
#include "residuals/jacobian/product_check.h"
#include "residuals/jacobian/sparse/pattern_search.h"
#include "residuals/probes.h"

namespace torchqn::detail {
namespace {

/// J is not worth the search if its rows have more entries than this on average.
constexpr int64_t kMostInRow = 100;

/// With this, a check allows errors of a thousandth.
constexpr double kCoarseEpsilon = 1e-6;

enum class ProbeKind : std::uint8_t { Nan, Numbers };

/// A short last dimension, such as that of a list of points, is one tuple.
struct Tuples {
  explicit Tuples(const Layout& layout) {
    constexpr int64_t kLongest = 16;
    for (const Parameter& parameter : layout.parameters()) {
      const bool has_tuples = parameter.shape.size() > 1 && parameter.shape.back() <= kLongest;
      const auto length = static_cast<int32_t>(has_tuples ? parameter.shape.back() : 1);
      for (int64_t taken = 0; taken < parameter.size; taken += length) {
        starts.push_back(starts.back() + length);
      }
      if (parameter.size > 0) {
        of_tensors.push_back(count());
      }
    }
  }
  [[nodiscard]] int32_t count() const { return static_cast<int32_t>(starts.size()) - 1; }

  /// The first column of each tuple, and the first tuple of each tensor. Both end with the total.
  Indices starts = {0};
  Indices of_tensors = {0};
};

Indices all_below(int64_t count) {
  Indices all(count);
  std::iota(all.begin(), all.end(), 0);
  return all;
}

/// The passes through the graph at one point.
class SparsePasses {
 public:
  explicit SparsePasses(const SparseFinder::Request& request)
      : request_(request),
        residuals_(joined_rows(request.blocks, request.factors.options())),
        rows_(residuals_.numel()),
        columns_(request.leaves.layout().space().shape().whole_size) {}

  /// Empty if a few rows show that J is not sparse. A network pays one pass for that.
  [[nodiscard]] std::optional<ProbeKind> kind_of_probe(bool may_use_nan) const {
    const Tensor reached = reached_by_sample(ProbeKind::Numbers, 0);
    if (!are_few(reached)) {
      return std::nullopt;
    }
    // A network whose last layer is zero has few columns too, but the same in all rows.
    const auto is_local = [&](ProbeKind kind, const Tensor& first) {
      return are_few(first) && 8 * (reached_by_sample(kind, 1) & ~first).sum().item<int64_t>() >
                                   first.sum().item<int64_t>();
    };
    if (may_use_nan && is_local(ProbeKind::Nan, reached_by_sample(ProbeKind::Nan, 0))) {
      return ProbeKind::Nan;
    }
    return is_local(ProbeKind::Numbers, reached) ? std::optional(ProbeKind::Numbers) : std::nullopt;
  }

  /// By products with J, and with J' for a few dense rows.
  std::optional<ColourPlan> search_forward(ProbeKind kind) {
    const Tuples tuples(request_.leaves.layout());
    const Tensor numbers = numbers_for(kind, columns_);
    const auto image_of = [&](const Indices& chosen) {
      Indices columns;
      for (const int32_t tuple : chosen) {
        for (int32_t column = tuples.starts[tuple]; column < tuples.starts[tuple + 1]; ++column) {
          columns.push_back(column);
        }
      }
      return forward(seed_of(columns, numbers));
    };
    const auto found = search(image_of, tuples.of_tensors, rows_, /*is_forward=*/true);
    if (!found) {
      return std::nullopt;
    }
    Indices dense = found->dense_outputs;
    std::ranges::sort(dense);
    Sparsity of_dense = {.width = tuples.count()};
    for (int32_t row = 0; row < rows_; ++row) {
      if (std::ranges::binary_search(dense, row)) {
        std::ranges::copy(all_below(tuples.count()), std::back_inserter(of_dense.indices));
      }
      of_dense.end_row();
    }
    return ColourPlan(tuples.starts, found->outputs.transposed().united_with(of_dense), dense);
  }

  /// For a graph without second derivatives. It gains nothing if a column is dense.
  std::optional<ColourPlan> search_reverse(ProbeKind kind) {
    const Tuples tuples(request_.leaves.layout());
    const Tensor numbers = numbers_for(kind, rows_);
    const Tensor tuple_of_column = at::repeat_interleave(view_of(tuples.starts).diff());
    const auto image_of = [&](const Indices& rows) {
      return at::zeros({tuples.count()}, at::kDouble)
          .index_add_(0, tuple_of_column, reverse(seed_of(rows, numbers)).abs());
    };
    auto found =
        search(image_of, {0, static_cast<int32_t>(rows_)}, tuples.count(), /*is_forward=*/false);
    return found ? std::optional(ColourPlan(tuples.starts, found->outputs, all_below(rows_)))
                 : std::nullopt;
  }

  /// Null unless it passes its check.
  std::shared_ptr<const SparseJacobian> jacobian_by(const ColourPlan& plan, double epsilon) {
    if (plan.tuples.height() != rows_) {
      return nullptr;
    }
    const int64_t colours = std::ssize(plan.column_colours);
    const int64_t row_colours = std::ssize(plan.row_colours);
    MemoryLimit memory = request_.memory;
    memory.reserve(
        static_cast<double>((colours * rows_) + (row_colours * columns_) + (3 * plan.entries)));
    const Tensor ones = at::ones({std::max(rows_, columns_)}, at::kDouble);
    const Tensor by_columns = ones.new_empty({colours, rows_});
    for (int64_t i = 0; i < colours; ++i) {
      by_columns[i].copy_(forward(seed_of(plan.column_colours[i], ones.slice(0, 0, columns_))));
    }
    const Tensor by_rows = ones.new_empty({row_colours, columns_});
    for (int64_t i = 0; i < row_colours; ++i) {
      by_rows[i].copy_(reverse(seed_of(plan.row_colours[i], ones.slice(0, 0, rows_))));
    }
    const Tensor values = ones.new_empty({plan.entries});
    const auto pattern = std::make_shared<const Sparsity>(
        plan.expand(by_columns.const_data_ptr<double>(), by_rows.const_data_ptr<double>(),
                    wide_on_host(request_.factors).const_data_ptr<double>(),
                    values.mutable_data_ptr<double>()));
    auto jacobian = std::make_shared<SparseJacobian>(pattern, values.slice(0, 0, pattern->size()));
    return is_right(*jacobian, epsilon) ? jacobian : nullptr;
  }

 private:
  static constexpr int64_t kSampledRows = 8;

  static Tensor numbers_for(ProbeKind kind, int64_t count) {
    const Tensor numbers = at::empty({count}, at::kDouble);
    return kind == ProbeKind::Nan ? numbers.fill_(NAN) : random_like(numbers);
  }

  static Tensor seed_of(IndexSpan chosen, const Tensor& numbers) {
    Tensor seed = numbers.new_zeros(numbers.sizes());
    auto to = seed.accessor<double, 1>();
    const auto from = numbers.accessor<double, 1>();
    for (const int32_t index : chosen) {
      to[index] = from[index];
    }
    return seed;
  }

  /// Jv and J'w, without the factors, from the host to the host.
  Tensor forward(const Tensor& seed) {
    request_.poll();
    if (!products_) {
      products_.emplace(residuals_, request_.factors, Tensor(), request_.leaves);
    }
    return wide_on_host(products_->tangent(seed.to(residuals_.options())));
  }
  [[nodiscard]] Tensor reverse(const Tensor& seed) const {
    request_.poll();
    return wide_on_host(
        request_.leaves.gradient({edge_of(residuals_)}, seed.to(residuals_.options())));
  }

  /// The columns of a few rows. Those keep away from the ends, where dense rows are usually put,
  /// and from residuals of zero, which are usually masked.
  [[nodiscard]] Tensor reached_by_sample(ProbeKind kind, int64_t sample) const {
    const Tensor nonzero = (residuals_.detach() * request_.factors).cpu().nonzero().flatten();
    const Tensor rows = nonzero.numel() > 4 * kSampledRows ? nonzero : at::arange(rows_, at::kLong);
    // No period of the rows is in step with multiples of the golden ratio.
    const Tensor shares =
        (at::arange(sample + 1, sample + 1 + (2 * kSampledRows), 2, at::kDouble) * 0.618034).frac();
    const Tensor chosen = rows.take(((0.05 + (0.9 * shares)) * rows.numel()).to(at::kLong));
    return reverse(at::zeros({rows_}, at::kDouble)
                       .index_copy_(0, chosen, numbers_for(kind, kSampledRows))) != 0;
  }
  [[nodiscard]] bool are_few(const Tensor& is_reached) const {
    return is_reached.sum().item<int64_t>() <= std::min(columns_ / 3, kSampledRows * kMostInRow);
  }

  std::optional<PatternSearch::Found> search(const std::function<Tensor(const Indices&)>& image_of,
                                             Indices tensor_starts, int64_t outputs,
                                             bool is_forward) const {
    RECORD_USER_SCOPE("torchqn::sparsity");
    // A dense Jacobian takes at most this many passes, but takes them in every iteration.
    const int64_t of_dense = std::min(rows_, columns_);
    const int64_t most = std::numeric_limits<int64_t>::max();
    Tensor image;
    return PatternSearch{
        .probe =
            [&](const Indices& inputs) {
              image = image_of(inputs);
              return image.const_data_ptr<double>();
            },
        .tensor_starts = std::move(tensor_starts),
        .outputs = static_cast<int32_t>(outputs),
        .sets_aside_dense_outputs = is_forward,
        .most_probes =
            request_.is_required ? most : std::min<int64_t>(2 * of_dense, is_forward ? 5000 : 1000),
        .most_entries = std::min(request_.is_required ? most : kMostInRow * rows_,
                                 static_cast<int64_t>(request_.memory.values_left()))}
        .run();
  }

  [[nodiscard]] bool is_right(const SparseJacobian& jacobian, double epsilon) {
    const Tensor factors = wide_on_host(request_.factors);
    if (!weights_.defined()) {
      weights_ = random_like(factors);
      // A narrow dtype could not hold the factors themselves.
      const Tensor size = factors.abs().max().clamp_min_(std::numeric_limits<double>::min());
      expected_ = reverse(weights_ * factors / size) * size;
    }
    return !excess_errors(jacobian.transposed_times(weights_), expected_,
                          jacobian.column_squares().sqrt_(), wide_on_host(request_.leaves.values()),
                          epsilon)
                .any()
                .item<bool>();
  }

  const SparseFinder::Request& request_;
  Tensor residuals_;
  int64_t rows_;
  int64_t columns_;
  std::optional<GraphJacobian> products_;
  /// w and J'w
  Tensor weights_;
  Tensor expected_;
};

/// Null if the graph or the memory does not allow that way.
template <class Way>
std::shared_ptr<const SparseJacobian> attempt_at(const Way& way) try {
  return way();
} catch (const OverMemoryLimit&) {
  return nullptr;
} catch (const std::exception& error) {
  give_way(error);
  return nullptr;
}

/// Masks that come and go are then soon all known. Indices that keep changing must not pile up.
ColourPlan with_earlier(ColourPlan found, const std::optional<ColourPlan>& earlier) {
  if (!earlier || earlier->tuples.height() != found.tuples.height() ||
      earlier->reverse_rows != found.reverse_rows) {
    return found;
  }
  ColourPlan both(found.tuple_starts, found.tuples.united_with(earlier->tuples),
                  found.reverse_rows);
  const auto passes = [](const ColourPlan& own) {
    return own.column_colours.size() + own.row_colours.size();
  };
  return passes(both) <= 2 * passes(found) ? both : found;
}

}  // namespace

std::shared_ptr<const SparseJacobian> SparseFinder::find(const Request& request) {
  const Graph graph(edges_of(request.blocks));
  const int64_t columns = request.leaves.layout().space().shape().whole_size;
  const int64_t rows = request.factors.numel();
  if ((graph.nodes().size() == dense_nodes_ && !request.is_required) || graph.nodes().empty() ||
      std::min(rows, columns) == 0 ||
      std::max(rows, columns) > std::numeric_limits<int32_t>::max()) {
    return nullptr;
  }
  const NanCheckPause pause;
  SparsePasses passes(request);
  if (auto found =
          attempt_at([&] { return plan_ ? passes.jacobian_by(*plan_, epsilon_) : nullptr; })) {
    return found;
  }
  const std::optional<ColourPlan> earlier = std::exchange(plan_, std::nullopt);
  epsilon_ = epsilon_at(std::ranges::max(graph.nodes(), {}, epsilon_at));
  const auto by_search = [&](std::optional<ColourPlan> searched) {
    // Otherwise the colours save too few passes to make up for the slower arithmetic.
    const auto is_worth_it = [&](const ColourPlan& own) {
      return own.entries <= 2 * kMostInRow * rows &&
             4 * (std::ssize(own.column_colours) + std::ssize(own.row_colours)) <=
                 std::min(rows, columns);
    };
    if (!searched || !(request.is_required || is_worth_it(*searched))) {
      return std::shared_ptr<const SparseJacobian>();
    }
    plan_ = with_earlier(std::move(*searched), earlier);
    auto jacobian = passes.jacobian_by(*plan_, epsilon_);
    // A fresh pattern is not at fault for a small error. Some backward passes, such as that of
    // matrix_exp, are linear in their seeds to only a few digits.
    if (!jacobian && epsilon_ < kCoarseEpsilon) {
      jacobian = passes.jacobian_by(*plan_, kCoarseEpsilon);
      epsilon_ = jacobian ? kCoarseEpsilon : epsilon_;
    }
    return jacobian;
  };
  auto found = attempt_at([&] {
    std::optional<ProbeKind> kind = passes.kind_of_probe(!graph.has_custom_nodes());
    if (!kind && !request.is_required) {
      return std::shared_ptr<const SparseJacobian>();
    }
    const ProbeKind used =
        kind.value_or(graph.has_custom_nodes() ? ProbeKind::Numbers : ProbeKind::Nan);
    auto by_columns = attempt_at([&] { return by_search(passes.search_forward(used)); });
    return by_columns ? by_columns : by_search(passes.search_reverse(used));
  });
  if (!found) {
    plan_.reset();
  }
  dense_nodes_ = found ? 0 : graph.nodes().size();
  return found;
}

}  // namespace torchqn::detail
