// The Jacobian of any tensors by the parameters. Each parameter takes the first way that gives
// autograd's own J'v for a random v: the rules and one pass, or a pass for each of its values, or a
// pass for each residual. README.md follows a small network through the first. Where the rows are
// too large or too slow, the Jacobian is left in the graph, which gives its products.
#include "residuals/jacobian/jacobian_search.h"

#include <ATen/TensorOperators.h>
#include <ATen/core/functional.h>
#include <ATen/ops/cat.h>

#include "residuals/jacobian/columns/general_passes.h"
#include "residuals/jacobian/forms/graph_jacobian.h"
#include "residuals/jacobian/layers/fast_way.h"
#include "residuals/jacobian/layers/parallel_terms.h"
#include "residuals/probes.h"

namespace torchqn::detail {
namespace {

/// For each entry of a block, the power of two that is nearest to its factor over the block's
/// largest. Passes that start from these see each entry at the size that it has in the loss.
Tensor scales_of(const Tensor& factors, at::ScalarType dtype) {
  // Smaller seeds could take a gradient out of its dtype's range.
  const double least_exponent = dtype == at::kHalf ? 0 : -40;
  return (factors / factors.max())
      .log2_()
      .round_()
      .nan_to_num_()
      .clamp_min_(least_exponent)
      .exp2_();
}

/// The blocks, or one that has them all if they are the many steps of one computation. Each step's
/// own passes would go through all the steps before it.
std::vector<Tensor> with_steps_merged(const std::vector<Tensor>& blocks, const Graph& graph) {
  const auto has_most_of_graph = [&](const Tensor& block) {
    return 3 * Graph({edge_of(block)}).nodes().size() > graph.nodes().size();
  };
  if (blocks.size() <= kFewBlocks ||
      std::ranges::none_of(std::array{blocks.front(), blocks[blocks.size() / 2], blocks.back()},
                           has_most_of_graph)) {
    return blocks;
  }
  const at::AutoGradMode enable_grad(true);
  std::vector<Tensor> flat(blocks.size());
  std::ranges::transform(blocks, flat.begin(), [](const Tensor& own) { return own.flatten(); });
  std::vector<int64_t> shape = blocks[0].sizes().vec();
  const bool are_alike =
      std::ranges::all_of(blocks, [&](const Tensor& own) { return own.sizes() == shape; });
  shape.insert(shape.begin(), std::ssize(blocks));
  return {are_alike ? joined_with_graph(flat).view(shape) : joined_with_graph(flat)};
}

/// One Jacobian on its way. Until `finish`, its rows have their scales in the place of their
/// factors.
class JacobianSearch {
 public:
  JacobianSearch(const RowSource& source, const Leaves& leaves, MemoryLimit memory,
                 const std::function<void()>& poll, int64_t most_passes)
      : source_(source),
        leaves_(leaves),
        graph_(edges_of(source.blocks)),
        memory_(memory),
        poll_(poll),
        most_passes_(most_passes),
        methods_(leaves.layout().parameters().size(), JacobianMethod::Unused) {
    const std::vector<Tensor> blocks = with_steps_merged(source.blocks, graph_);
    if (blocks.size() < source.blocks.size()) {
      graph_ = Graph(edges_of(blocks));
    }
    const UseFinder finder(graph_, leaves);
    std::vector<Tensor> scales = {source.factors.new_empty({0})};
    const Tensor seeds = random_like(source.factors);
    for (const Tensor& residuals : blocks) {
      if (residuals.numel() > 0) {
        scales.push_back(
            scales_of(source.factors.narrow(0, rows_, residuals.numel()), residuals.scalar_type()));
        add_block({.residuals = residuals,
                   .scales = scales.back().to(residuals.options()),
                   .graph = finder.uses_below(residuals),
                   .poll = poll,
                   .most_colours = most_passes / kWorkOfFastPass},
                  seeds.narrow(0, rows_, residuals.numel()));
      }
    }
    scales_ = at::cat(scales);
  }

  /// Empty if they would take too many passes.
  std::optional<FoundJacobian> find_rows(std::vector<JacobianFinder::Remembered>& remembered) {
    use_rules(remembered);
    const ParallelTerms parallel_terms(parts_, epsilon_, readback_);
    std::vector<size_t> others = failing();
    parallel_terms.merge(parts_);
    return use_general_way(std::move(others)) ? std::optional(finish()) : std::nullopt;
  }

  /// Empty if the graph cannot give them.
  std::optional<FoundJacobian> find_products(Detour::Obstacle to_rows) {
    parts_.clear();
    const auto products =
        GraphJacobian::of(joined_blocks(), source_.factors, source_.held, leaves_, epsilon_);
    if (!products) {
      return std::nullopt;
    }
    std::ranges::replace_if(
        methods_, [](JacobianMethod own) { return own != JacobianMethod::Unused; },
        JacobianMethod::Products);
    return FoundJacobian{.jacobian = products,
                         .methods = methods_,
                         .is_network = is_network(),
                         .detour = detour(to_rows)};
  }

 private:
  void use_rules(std::vector<JacobianFinder::Remembered>& remembered) {
    remembered.resize(blocks_.size());
    // Each block's check has a gradient.
    memory_.reserve(
        static_cast<double>(std::ssize(blocks_) * leaves_.layout().space().shape().whole_size));
    const MemoryLimit before = memory_;
    try {
      fast_ = take_fast_way(blocks_, checks_, leaves_, remembered, memory_, poll_);
      parts_ = std::move(fast_.parts);
    } catch (const std::exception& error) {
      give_way(error);
      memory_ = before;
    }
    checks_.clear();
  }

  /// For the parameters that the rules have left, or that fail their check. Returns false if
  /// that would take too many passes.
  bool use_general_way(std::vector<size_t> others) {
    other_columns_ = leaves_.values_in(others);
    if (others.empty()) {
      return true;
    }
    largest_other_ = std::ranges::max(
        others, {}, [&](size_t index) { return leaves_.layout().parameters()[index].size; });
    if (std::min(other_columns_, rows_) > most_passes_) {
      general_passes_ = std::min(other_columns_, rows_);
      return false;
    }
    // Each parameter's columns are copied once, out of the matrix of all of them.
    memory_.reserve(2 * static_cast<double>(rows_) * static_cast<double>(other_columns_));
    Tensor all;
    {
      const at::AutoGradMode enable_grad(true);
      all = joined_blocks().unsqueeze(0);
    }
    // The graph of J'v is about as large as that of the residuals.
    MemoryLimit while_passing = memory_;
    while_passing.reserve(other_columns_ < rows_ ? graph_.total_size() : 0);
    GeneralPasses passes = {
        .leaves = leaves_,
        .parameters = others,
        .batch_for = [&](double values) { return while_passing.batch_for(values); },
        .poll = poll_};
    // A second derivative can be missing, or wrong in silence. The rows need none.
    if (const Tensor columns = other_columns_ < rows_ ? passes.forward_mode(all) : Tensor();
        columns.defined()) {
      set_dense(columns.squeeze(1).t(), others, JacobianMethod::Columns);
      general_passes_ += other_columns_;
      others = failing();
    }
    if (const Tensor matrix =
            !others.empty() && source_.instead_of_rows ? source_.instead_of_rows() : Tensor();
        matrix.defined()) {
      take_differences(matrix, std::exchange(others, {}));
    }
    // Passes that are made one at a time are autograd's own gradients, and the last word.
    for (const bool may_batch : {true, false}) {
      if (!others.empty()) {
        passes.parameters = others;
        passes.batch_for = may_batch ? passes.batch_for : [](double /*values*/) { return 1; };
        set_dense(passes.reverse_mode(all).squeeze(1).t(), others, JacobianMethod::Rows);
        general_passes_ += rows_;
        others = may_batch ? failing() : others;
      }
    }
    return true;
  }

  FoundJacobian finish() {
    const Tensor factors = (source_.factors / scales_).view({-1, 1, 1});
    std::vector<std::vector<int64_t>> shapes;
    std::ranges::transform(leaves_.layout().parameters(), std::back_inserter(shapes),
                           &Parameter::shape);
    for (JacobianPart& part : parts_) {
      // Two parameters may share a factor, so only whole rows are changed in place.
      const Tensor own = factors.narrow(0, part.first_row, part.rows());
      part.left = part.is_in_factors() ? part.left * own : part.left.mul_(own);
      if (source_.held.defined()) {
        const Tensor is_free =
            leaves_.split(source_.held)[part.parameter].logical_not().to(own.options());
        part.column_scales = part.column_scales.defined() ? part.column_scales * is_free : is_free;
      }
    }
    return {.jacobian = std::make_shared<FactoredJacobian>(rows_, shapes, std::move(parts_)),
            .methods = methods_,
            .is_network = is_network(),
            .detour = general_passes_ + fast_.most_passes > 1
                          ? std::optional(detour(Detour::Obstacle::None))
                          : std::nullopt};
  }

  /// Makes the one pass that both checks compare with.
  void add_block(Block block, const Tensor& seed) {
    const std::vector<size_t> all = leaves_.all();
    std::vector<Edge> edges = leaves_.edges(all);
    const size_t count = edges.size();
    std::ranges::transform(block.graph.uses, std::back_inserter(edges), &Use::output);
    const Tensor factors = seed.to(block.scales.options());
    const std::vector<Tensor> found = gradients_at(
        edges, {edge_of(block.residuals)}, (block.scales * factors).view(block.residuals.sizes()));
    checks_.push_back({.factors = factors, .gradients = TensorList(found).slice(count).vec()});
    double epsilon = block.graph.epsilon;
    for (size_t i = 0; i < count; ++i) {
      if (const auto index = leaves_.parameter_at(edges[i]); index && found[i].defined()) {
        methods_[*index] = JacobianMethod::OnePass;
        epsilon = std::max(epsilon, epsilon_at(edges[i]));
      }
    }
    products_.push_back({.first_row = rows_,
                         .seed = factors.to(seed.options()),
                         .product = leaves_.joined(found, all),
                         .epsilon = epsilon});
    rows_ += block.residuals.numel();
    epsilon_ = std::max(epsilon_, block.graph.epsilon);
    blocks_.push_back(std::move(block));
  }

  [[nodiscard]] std::vector<size_t> failing() {
    const std::vector<bool> is_wrong = wrong_parameters(parts_, products_, leaves_, readback_);
    std::vector<size_t> found = leaves_.all();
    std::erase_if(found, [&](size_t index) {
      const bool has_parts = std::ranges::count(parts_, index, &JacobianPart::parameter) > 0;
      return methods_[index] == JacobianMethod::Unused ||
             leaves_.layout().parameters()[index].size == 0 || (has_parts && !is_wrong[index]);
    });
    return found;
  }

  /// All residuals, end to end, with their graph.
  [[nodiscard]] Tensor joined_blocks() const {
    return joined_rows(c10::fmap(blocks_, [](const Block& own) { return own.residuals; }),
                       scales_.options());
  }

  void set_dense(const Tensor& matrix, const std::vector<size_t>& parameters,
                 JacobianMethod method) {
    int64_t column = 0;
    for (const size_t index : parameters) {
      const int64_t size = leaves_.layout().parameters()[index].size;
      std::erase_if(parts_, [&](const JacobianPart& part) { return part.parameter == index; });
      parts_.push_back(JacobianPart::of_matrix(
          index, 0, matrix.narrow(1, column, size).contiguous().mul_(scales_.unsqueeze(1))));
      methods_[index] = method;
      column += size;
    }
  }

  /// The matrix has the columns of all parameters, and the factors on its rows.
  void take_differences(const Tensor& matrix, const std::vector<size_t>& parameters) {
    const Tensor plain = (matrix / source_.factors.unsqueeze(1)).nan_to_num_(0, 0, 0);
    const std::vector<Tensor> columns = leaves_.split(plain);
    for (const size_t index : parameters) {
      set_dense(columns[index], {index}, JacobianMethod::Differences);
    }
  }

  /// A layer has a weight that is a matrix or comes from one. Coefficients in a product with a
  /// design matrix are none. Inside a custom function nothing can be seen but the parameters'
  /// shapes.
  [[nodiscard]] bool is_network() const {
    const auto has_a_matrix = [&](const std::vector<size_t>& parameters) {
      return std::ranges::any_of(parameters, [&](size_t index) {
        return leaves_.layout().parameters()[index].tensor.dim() >= 2;
      });
    };
    const auto is_layer = [&](const LayerWeight& weight) {
      return weight.is_of_a_layer && (std::min(weight.height, weight.width) > 1 ||
                                      has_a_matrix(leaves_.behind(weight.edge)));
    };
    const auto has_a_layer = [&](const Block& block) {
      return std::ranges::any_of(
                 block.graph.uses,
                 [&](const Use& use) { return std::ranges::any_of(use.weights, is_layer); }) ||
             std::ranges::any_of(block.graph.uncovered, [&](const auto& own) {
               return own.first != own.second && has_a_matrix(leaves_.behind(own.first));
             });
    };
    return std::ranges::any_of(blocks_, has_a_layer);
  }

  [[nodiscard]] Detour detour(Detour::Obstacle to_rows) const {
    const size_t parameter =
        general_passes_ > fast_.most_passes ? largest_other_ : fast_.parameter_of_most;
    const std::optional<Edge> obstacle =
        fast_.obstacles.empty() ? std::nullopt : fast_.obstacles[parameter];
    const bool mixes_points =
        obstacle ? fast_.is_shared[parameter] : general_passes_ <= fast_.most_passes;
    return Detour{.parameter = parameter,
                  .node_name = mixes_points ? node_that_mixes_points(graph_)
                                            : name_of_obstacle(obstacle, graph_),
                  .mixes_points = mixes_points,
                  .general_passes = general_passes_,
                  .fast_passes = fast_.most_passes,
                  .graph_size = graph_.total_size(),
                  .graph_nodes = static_cast<double>(graph_.nodes().size()),
                  .to_rows = to_rows};
  }

  const RowSource& source_;
  const Leaves& leaves_;
  Graph graph_;
  MemoryLimit memory_;
  const std::function<void()>& poll_;
  int64_t most_passes_;
  std::vector<JacobianMethod> methods_;
  /// Each rank finds its own Jacobian.
  Collectives alone_;
  Readback readback_ = Readback(alone_, leaves_.layout().space().device());
  /// The coarsest rounding in any block.
  double epsilon_ = 0;
  int64_t rows_ = 0;
  Tensor scales_;
  /// For each block that is not empty.
  std::vector<Block> blocks_;
  std::vector<CheckPass> checks_;
  std::vector<KnownProduct> products_;
  FastWay fast_;
  std::vector<JacobianPart> parts_;
  int64_t other_columns_ = 0;
  size_t largest_other_ = 0;
  int64_t general_passes_ = 0;
};

}  // namespace

FoundJacobian search_rows(const RowSource& source, const Leaves& leaves, MemoryLimit memory,
                          const std::function<void()>& poll,
                          std::vector<JacobianFinder::Remembered>& remembered) {
  // NOLINTNEXTLINE(bugprone-unchecked-optional-access): without a limit it finds them or throws
  return *JacobianSearch(source, leaves, memory, poll, kAnyPasses).find_rows(remembered);
}

std::optional<FoundJacobian> search_rows_or_products(
    const RowSource& source, const Leaves& leaves, MemoryLimit memory,
    const std::function<void()>& poll, int64_t most_passes,
    std::vector<JacobianFinder::Remembered>& remembered) {
  JacobianSearch search(source, leaves, memory, poll, most_passes);
  std::optional<FoundJacobian> found;
  auto to_rows = Detour::Obstacle::Passes;
  try {
    found = search.find_rows(remembered);
  } catch (const OverMemoryLimit&) {
    to_rows = Detour::Obstacle::Memory;
  }
  return found ? std::move(found) : search.find_products(to_rows);
}

}  // namespace torchqn::detail
