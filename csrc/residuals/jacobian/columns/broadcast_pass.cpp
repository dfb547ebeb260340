// Where an operand is broadcast, autograd sums its gradient over the points. The terms of that sum
// are a column of the Jacobian, so this pass calls the nodes itself and leaves the sums out. It
// ends at the coefficients, which are the tensors that are the same at all of a problem's points.
//
// A gradient has the dimensions of its tensor, and in front of those the ones that were not summed.
// In `h * exp(-t * k)`, for 100 problems of 25 points, k is [100, 1] and its gradient [25, 100, 1].
#include "residuals/jacobian/columns/broadcast_pass.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/ones.h>

#include <numeric>

#include "graph/backward.h"
#include "graph/saved_fields.h"

namespace torchqn::detail {
namespace {

/// What a dimension of a gradient runs over. For one of points, it is its stride in a problem's
/// row.
using Axis = int64_t;
constexpr Axis kSingleAxis = 0;
constexpr Axis kProblemAxis = -1;
/// The model sums over it, as over the peaks of a spectrum.
constexpr Axis kTermAxis = -2;

/// A coefficient that takes more operations than this gets a backward pass instead.
constexpr int64_t kMostNodesOfCoefficient = 64;

void require(bool condition) {
  if (!condition) {
    throw NotApplicable();
  }
}

struct Flow {
  Tensor gradient;
  std::vector<Axis> axes;
};

/// For a tensor whose entries are the points, in their order.
std::vector<Axis> natural_axes(at::IntArrayRef shape, std::optional<int64_t> of_problems) {
  std::vector<Axis> axes(shape.size(), kSingleAxis);
  Axis stride = 1;
  for (int64_t dim = std::ssize(shape) - 1; dim >= 0; --dim) {
    if (shape[dim] > 1) {
      axes[dim] = dim == of_problems ? kProblemAxis : std::exchange(stride, stride * shape[dim]);
    }
  }
  return axes;
}

/// The flow for a tensor of this shape, whose dimensions are the flow's `own`, or new ones where
/// that has -1. The flow's other dimensions go to the front.
Flow rearranged(const Flow& flow, const std::vector<int64_t>& own) {
  std::vector<int64_t> order;
  for (int64_t dim = 0; dim < flow.gradient.dim(); ++dim) {
    if (flow.axes[dim] != kSingleAxis && std::ranges::count(own, dim) == 0) {
      require(flow.axes[dim] != kProblemAxis);
      order.push_back(dim);
    }
  }
  std::ranges::stable_sort(order, std::greater(), [&](int64_t dim) { return flow.axes[dim]; });
  order.insert(order.end(), own.begin(), own.end());
  std::vector<int64_t> sizes;
  std::vector<int64_t> strides;
  std::vector<Axis> axes;
  for (const int64_t dim : order) {
    sizes.push_back(dim < 0 ? 1 : flow.gradient.size(dim));
    strides.push_back(dim < 0 ? 1 : flow.gradient.stride(dim));
    axes.push_back(dim < 0 ? kSingleAxis : flow.axes[dim]);
  }
  return {.gradient = axes == flow.axes ? flow.gradient : flow.gradient.as_strided(sizes, strides),
          .axes = axes};
}

/// For an operand that is broadcast to the flow's tensor.
Flow broadcast_from(const Flow& flow, at::IntArrayRef shape) {
  const int64_t first = flow.gradient.dim() - std::ssize(shape);
  require(first >= 0);
  std::vector<int64_t> own;
  for (int64_t dim = 0; dim < std::ssize(shape); ++dim) {
    require(shape[dim] == 1 || shape[dim] == flow.gradient.size(first + dim));
    own.push_back(shape[dim] == 1 ? -1 : first + dim);
  }
  return rearranged(flow, own);
}

/// For an operand that has the entries of the flow's tensor, of this rank, in another shape.
Flow reshaped_to(const Flow& flow, int64_t rank, at::IntArrayRef shape) {
  std::vector<int64_t> own;
  int64_t next = flow.gradient.dim() - rank;
  for (const int64_t size : shape) {
    while (next < flow.gradient.dim() && flow.gradient.size(next) == 1) {
      ++next;
    }
    if (size > 1 && (next == flow.gradient.dim() || flow.gradient.size(next) != size)) {
      // Dimensions are joined or split, which only those of the points can be.
      const bool has_problems = std::ranges::count(flow.axes, kProblemAxis) > 0;
      const auto of_problems = has_problems ? std::optional<int64_t>(0) : std::nullopt;
      require(flow.gradient.dim() == rank &&
              flow.axes == natural_axes(flow.gradient.sizes(), of_problems) &&
              (!has_problems || shape[0] == flow.gradient.size(0)));
      return {.gradient = flow.gradient.reshape(shape), .axes = natural_axes(shape, of_problems)};
    }
    own.push_back(size == 1 ? -1 : next++);
  }
  return rearranged(flow, own);
}

class BroadcastPass {
 public:
  BroadcastPass(const ProblemGraph& graph, BroadcastMemory& memory)
      : graph_(graph), memory_(memory), columns_(graph.values()) {}

  Columns run(const Arrangement& arrangement) {
    const Edge& root = graph_.root();
    const std::vector<int64_t> shape = shape_at(root);
    arrive(root, {.gradient = at::ones(shape, at::dtype(dtype_at(root)).device(device_at(root))),
                  .axes = natural_axes(shape, arrangement.dimension())});
    // A tensor comes after all that use it, so its gradient is complete.
    while (!pending_.empty()) {
      const auto [edge, flow] = pending_.extract(std::prev(pending_.end())).mapped();
      visit(edge, flow);
    }
    return std::move(columns_);
  }

 private:
  void arrive(const Edge& edge, Flow flow) {
    if (!graph_.is_trained(edge)) {
      return;
    }
    require(c10::isFloatingType(dtype_at(edge)));
    if (flow.gradient.scalar_type() != dtype_at(edge)) {
      flow.gradient = flow.gradient.to(dtype_at(edge));
    }
    const auto [entry, is_new] = pending_.try_emplace(
        {graph_.place_of(edge), edge.input_nr, flow.axes, flow.gradient.sizes().vec()}, edge, flow);
    if (Tensor& sum = entry->second.second.gradient; !is_new) {
      sum = sum + flow.gradient;
    }
  }

  void visit(const Edge& edge, const Flow& flow) {
    const Node& node = *edge.function;
    const int64_t rank = std::ssize(shape_at(edge));
    if (std::all_of(flow.axes.end() - rank, flow.axes.end(), [](Axis own) { return own <= 0; })) {
      int64_t nodes_left = kMostNodesOfCoefficient;
      add_coefficient(edge, flow, {}, nodes_left);
    } else if (is(node, Kind::Reshape) ||
               (is(node, Kind::Selection) && !is(node, Kind::View) && node.num_inputs() == 1 &&
                size_at(node.next_edge(0)) == size_at(edge))) {
      arrive(node.next_edge(0), reshaped_to(flow, rank, shape_at(node.next_edge(0))));
    } else if (is_operation(node, "Expand")) {
      arrive(node.next_edge(0), broadcast_from(flow, shape_at(node.next_edge(0))));
    } else if (is(node, Kind::Entrywise)) {
      pass_entrywise(edge, flow);
    } else {
      require(flow.gradient.dim() == rank);
      is(node, Kind::Product) ? pass_product(edge, flow) : pass_sum(edge, flow);
    }
  }

  void pass_entrywise(const Edge& edge, const Flow& flow) {
    const std::vector<Tensor> gradients = backward_of_node(edge, flow.gradient);
    for (size_t i = 0; i < gradients.size(); ++i) {
      if (const Edge& operand = edge.function->next_edge(i); graph_.is_trained(operand)) {
        require(gradients[i].defined() && gradients[i].sizes() == flow.gradient.sizes());
        arrive(operand,
               broadcast_from({.gradient = gradients[i], .axes = flow.axes}, shape_at(operand)));
      }
    }
  }

  void pass_sum(const Edge& edge, const Flow& flow) {
    std::vector<int64_t> summed = integers_of(is_operation(*edge.function, "Mean")
                                                  ? TORCHQN_SAVED(struct MeanBackward1, edge, dim)
                                                  : TORCHQN_SAVED(struct SumBackward1, edge, dim));
    Flow spread = {.gradient = backward_of_node(edge, flow.gradient)[0], .axes = flow.axes};
    const int64_t rank = spread.gradient.dim();
    for (int64_t& dim : summed) {
      dim = c10::maybe_wrap_dim(dim, rank);
    }
    std::ranges::sort(summed);
    for (const int64_t dim : summed) {
      if (flow.gradient.dim() < rank) {
        spread.axes.insert(spread.axes.begin() + dim, kSingleAxis);
      }
      spread.axes[dim] = spread.gradient.size(dim) > 1 ? kTermAxis : kSingleAxis;
    }
    arrive(edge.function->next_edge(0), spread);
  }

  /// A product with a constant matrix is a broadcast product, and then a sum over its terms.
  void pass_product(const Edge& edge, const Flow& flow) {
    const Edge operand = only_operand(*edge.function);
    require(operand.is_valid());
    const bool is_left = operand == edge.function->next_edge(0);
    const auto constant = [&]<class Product> {
      return (is_left ? TORCHQN_SAVED(Product, edge, mat2_) : TORCHQN_SAVED(Product, edge, self_))
          .toTensor();
    };
    const Tensor matrix = flow.gradient.dim() == 2 ? constant.operator()<struct MmBackward0>()
                                                   : constant.operator()<struct BmmBackward0>();
    require(matrix.size(is_left ? -2 : -1) <= graph_.values());
    // This is [..., rows, terms, columns].
    Flow terms = {.gradient = flow.gradient.unsqueeze(-2) * matrix.unsqueeze(is_left ? -3 : -1),
                  .axes = flow.axes};
    terms.axes.insert(terms.axes.end() - 1, terms.gradient.size(-2) > 1 ? kTermAxis : kSingleAxis);
    std::vector<int64_t> own(terms.axes.size());
    std::iota(own.begin(), own.end(), 0);
    own.erase(own.end() - (is_left ? 1 : 3));
    arrive(operand, rearranged(terms, own));
  }

  /// For each value of the coefficient, [problems, points].
  [[nodiscard]] std::vector<Tensor> by_values(const Flow& flow, int64_t rank) const {
    const int64_t first = flow.gradient.dim() - rank;
    std::vector<int64_t> order(flow.axes.size());
    std::iota(order.begin(), order.end(), 0);
    // The points stay last, in their order. The terms that share one value come before them.
    const auto group = [&](int64_t dim) {
      if (dim < first) {
        return flow.axes[dim] == kTermAxis ? 2 : 3;
      }
      return flow.axes[dim] == kProblemAxis ? 1 : 0;
    };
    std::ranges::stable_sort(order, {}, group);
    std::array<int64_t, 4> sizes = {1, 1, 1, 1};
    for (const int64_t dim : order) {
      sizes[group(dim)] *= flow.gradient.size(dim);
    }
    require(sizes[0] <= graph_.values() && sizes[1] == graph_.problems());
    const Tensor sorted =
        std::ranges::is_sorted(order) ? flow.gradient : flow.gradient.permute(order);
    if (sizes[0] * sizes[2] == 1) {
      return {sorted.reshape({sizes[1], sizes[3]})};
    }
    const Tensor whole = sorted.reshape(sizes);
    return (sizes[2] == 1 ? whole.squeeze(2) : whole.sum(2)).unbind();
  }

  /// The derivatives of one of a coefficient's values by the parameters.
  [[nodiscard]] Tensor slopes_of(const Edge& coefficient, const Flow& flow, int64_t value) const {
    const std::vector<int64_t> shape = shape_at(coefficient);
    std::vector<int64_t> of_one = shape;
    for (size_t dim = 0; dim < shape.size(); ++dim) {
      of_one[dim] =
          flow.axes[flow.axes.size() - shape.size() + dim] == kProblemAxis ? 1 : shape[dim];
    }
    const Tensor seed = flow.gradient.new_zeros(of_one);
    seed.view({-1})[value].fill_(1);
    return graph_.gradient_from(coefficient, seed.expand(shape));
  }

  /// The values by which some problem has a slope.
  static std::vector<int64_t> values_with(const Tensor& slopes) {
    const Tensor places = slopes.any(0).nonzero().cpu().contiguous();
    return {places.const_data_ptr<int64_t>(), places.const_data_ptr<int64_t>() + places.numel()};
  }

  /// The gradient of a coefficient is that of the flow times `factor`, unless that is undefined.
  /// Entrywise operations on a coefficient change the factor alone, which has no points.
  void add_coefficient(const Edge& edge, const Flow& flow, const Tensor& factor,
                       int64_t& nodes_left) {
    const Node& node = *edge.function;
    const std::vector<int64_t> shape = shape_at(edge);
    const auto is_alike = [&](const Edge& own) {
      return !graph_.is_trained(own) ||
             (shape_at(own) == shape && c10::isFloatingType(dtype_at(own)));
    };
    const bool may_go_on = !graph_.is_selection(edge) && --nodes_left >= 0;
    if (may_go_on && is(node, Kind::Reshape)) {
      const std::vector<int64_t> below = shape_at(node.next_edge(0));
      add_coefficient(node.next_edge(0), reshaped_to(flow, std::ssize(shape), below),
                      factor.defined() ? factor.reshape(below) : factor, nodes_left);
    } else if (may_go_on && is(node, Kind::Entrywise) &&
               std::ranges::all_of(node.next_edges(), is_alike)) {
      const std::vector<Tensor> factors =
          backward_of_node(edge, factor.defined() ? factor.to(dtype_at(edge))
                                                  : flow.gradient.new_ones(shape, dtype_at(edge)));
      for (size_t i = 0; i < factors.size(); ++i) {
        if (graph_.is_trained(node.next_edge(i))) {
          require(factors[i].defined());
          add_coefficient(node.next_edge(i), flow, factors[i], nodes_left);
        }
      }
    } else {
      add_columns(edge, flow, factor);
    }
  }

  void add_columns(const Edge& coefficient, const Flow& flow, const Tensor& factor) {
    const std::vector<Tensor> gradients = by_values(
        factor.defined() ? Flow{.gradient = flow.gradient * factor, .axes = flow.axes} : flow,
        std::ssize(shape_at(coefficient)));
    const bool is_selection = graph_.is_selection(coefficient);
    memory_.has_opaque_coefficient |= !is_selection;
    auto& picks = memory_.picks[{graph_.place_of(coefficient), coefficient.input_nr}];
    for (int64_t value = 0; value < std::ssize(gradients); ++value) {
      if (is_selection && value == std::ssize(picks)) {
        picks.push_back(values_with(slopes_of(coefficient, flow, value)));
      }
      const Tensor slopes =
          is_selection ? Tensor() : slopes_of(coefficient, flow, value).to(gradients[0].options());
      for (const int64_t place : is_selection ? picks[value] : values_with(slopes)) {
        Tensor own = gradients[value];
        if (!is_selection) {
          // A gradient that is not finite must not reach a value that has no part in it.
          const Tensor slope = slopes.narrow(1, place, 1);
          own = (own * slope).masked_fill_(slope == 0, 0);
        }
        columns_[place] = columns_[place].defined() ? columns_[place] + own : own;
      }
    }
  }

  const ProblemGraph& graph_;
  BroadcastMemory& memory_;
  Columns columns_;
  /// One tensor may be reached along several sets of axes.
  std::map<std::tuple<size_t, uint32_t, std::vector<Axis>, std::vector<int64_t>>,
           std::pair<Edge, Flow>>
      pending_;
};

}  // namespace

std::optional<Columns> broadcast_pass(const ProblemGraph& graph, const Arrangement& arrangement,
                                      BroadcastMemory& memory) try {
  const at::NoGradGuard no_graph;
  require(!arrangement.is_scattered());
  return BroadcastPass(graph, memory).run(arrangement);
} catch (const std::exception& error) {
  // A node may refuse a gradient with further dimensions.
  give_way(error);
  return std::nullopt;
}

}  // namespace torchqn::detail
