#include "residuals/jacobian/one_pass.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/searchsorted.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/where.h>
#include <ATen/ops/zeros.h>
#include <c10/util/accumulate.h>

#include <map>

namespace torchqn::detail {
namespace {

/// A way to divide a block's entries into `count` sets: every count-th entry, or runs of them.
struct Division {
  [[nodiscard]] Tensor set(const Tensor& block, int64_t index) const {
    const int64_t run = block.numel() / count;
    const auto options = block.options().dtype(at::kLong);
    return is_interleaved ? at::arange(index, block.numel(), count, options)
                          : at::arange(index * run, (index + 1) * run, options);
  }

  int64_t count;
  bool is_interleaved = true;
};

/// In the order to try them: by columns, not at all, by a short first dimension as after a stack,
/// and in strides that keep the neighbours of a finite difference apart.
std::vector<Division> divisions_of(const Tensor& block) {
  constexpr int64_t kFewSets = 8;
  const int64_t columns = block.dim() >= 2 ? block.size(-1) : 1;
  std::vector<Division> divisions = {{.count = 1}, {.count = 2}, {.count = 3}};
  if (block.dim() >= 2 && block.size(0) <= kFewSets) {
    divisions.insert(divisions.begin() + 1, {.count = block.size(0), .is_interleaved = false});
  }
  if (columns > 1) {
    divisions.insert(columns <= kFewSets ? divisions.begin() : divisions.end(), {.count = columns});
  }
  std::erase_if(divisions, [&](const Division& own) { return own.count > block.numel(); });
  return divisions;
}

/// Joins factors of [entries, terms, width] along their terms, and widens them in the same copy.
Tensor side_by_side(const std::vector<Tensor>& factors, at::TensorOptions wide) {
  std::vector<int64_t> terms(factors.size());
  std::ranges::transform(factors, terms.begin(), [](const Tensor& own) { return own.size(1); });
  Tensor all = at::empty({factors[0].size(0), c10::sum_integers(terms), factors[0].size(2)}, wide);
  const std::vector<Tensor> places = all.split_with_sizes(terms, 1);
  for (size_t i = 0; i < factors.size(); ++i) {
    places[i].copy_(factors[i]);
  }
  return all;
}

Tensor row_sizes(const Tensor& matrix) { return matrix.abs().sum(1); }

/// A block of residuals, with a power of two for each entry that its passes start from.
struct Block {
  Tensor residuals;
  Tensor scales;
  const std::vector<LayerUse>& uses;
};

/// A weight and its bias share a node, and the engine wants each edge once.
std::vector<Edge> outputs_of(const std::vector<LayerUse>& uses) {
  std::vector<Edge> edges;
  for (const LayerUse& use : uses) {
    if (edges.empty() || edges.back() != use.output) {
      edges.push_back(use.output);
    }
  }
  return edges;
}

/// From the gradients at those edges to that of each use's output, by rows.
std::vector<Tensor> for_each_use(const std::vector<LayerUse>& uses,
                                 const std::vector<Tensor>& found) {
  std::vector<Tensor> gradients;
  for (size_t i = 0, place = 0; i < uses.size(); ++i) {
    place += i > 0 && uses[i].output != uses[i - 1].output ? 1 : 0;
    gradients.push_back(found[place].defined() ? uses[i].by_rows(found[place]) : Tensor());
  }
  return gradients;
}

/// One backward pass from a set of a block's entries.
class Pass {
 public:
  Pass(const Block& block, Tensor entries)
      : block_(block.residuals),
        entries_(std::move(entries)),
        scales_(block.scales.index_select(0, entries_)),
        uses_(&block.uses),
        owners_(block.uses.size()) {
    gradients_ = backward(scales_);
  }

  [[nodiscard]] const Tensor& entries() const { return entries_; }
  /// The parameters with a row that serves several entries of the set.
  [[nodiscard]] const std::vector<size_t>& shared() const { return shared_; }

  /// Finds the entry that each row serves. Further passes start from powers of two that spell out
  /// each entry's number. They scale a gradient exactly, so a row's ratio to the plain pass gives
  /// one digit of its owner, and a row with no single ratio has several owners.
  void find_owners() {
    const bool is_double = block_.scalar_type() == at::kDouble &&
                           std::ranges::all_of(gradients_, [](const Tensor& own) {
                             return !own.defined() || own.scalar_type() == at::kDouble;
                           });
    // A digit must leave the gradient room in the exponent, and smaller gradients are not exact.
    const int64_t base = is_double ? 512 : 64;
    const double least = is_double ? 1e-250 : 1e-30;
    std::vector<Tensor> is_shared(uses_->size(), entries_.new_zeros({}, at::kBool));
    const Tensor numbers = at::arange(entries_.numel(), entries_.options());
    for (int64_t place = 1; place == 1 || place < entries_.numel(); place *= base) {
      const Tensor digits = numbers.floor_divide(place).remainder_(base);
      const std::vector<Tensor> coded =
          backward(digits.to(block_.scalar_type()).exp2_().mul_(scales_));
      for (size_t i = 0; i < coded.size(); ++i) {
        if (!coded[i].defined()) {
          continue;
        }
        const Tensor sizes = gradients_[i].abs().sum(1);
        const Tensor coded_sizes = coded[i].abs().sum(1);
        const Tensor digit = (coded_sizes / sizes).log2_().round_().nan_to_num_(0, 0, 0);
        const Tensor errors =
            coded[i].addcmul(gradients_[i], digit.exp2().unsqueeze(1), -1).abs_().sum(1);
        constexpr double kTolerance = 1e-5;
        const Tensor is_owned = sizes > least;
        // Two owners can also cancel in the plain pass, as those of a difference do.
        const Tensor matters = is_owned | (coded_sizes > std::ldexp(least, static_cast<int>(base)));
        is_shared[i] = is_shared[i] | (matters & ~(errors <= kTolerance * coded_sizes)).any();
        const Tensor owners = digit.to(at::kLong).mul_(place);
        owners_[i] = at::where(is_owned, place == 1 ? owners : owners + owners_[i], -1);
      }
    }
    const std::vector<double> flags =
        uses_->empty() ? std::vector<double>() : host_values(at::stack(is_shared));
    for (size_t i = 0; i < flags.size(); ++i) {
      if (flags[i] != 0) {
        shared_.push_back((*uses_)[i].parameter);
      }
    }
  }

  /// Takes what this pass accounts for out of the gradients of a pass from `factors` times the
  /// scales, and adds the sizes of its rows to `sizes`.
  void subtract_from(std::vector<Tensor>& rests, std::vector<Tensor>& sizes,
                     const Tensor& factors) const {
    const Tensor own = factors.index_select(0, entries_);
    for (size_t i = 0; i < rests.size(); ++i) {
      if (rests[i].defined() && gradients_[i].defined()) {
        const Tensor of_rows =
            owners_[i].defined() ? own.index_select(0, owners_[i].clamp(0, own.numel() - 1)) : own;
        rests[i] = rests[i].addcmul(gradients_[i], of_rows.to(rests[i].options()).unsqueeze(1), -1);
        sizes[i] =
            sizes[i].defined() ? sizes[i] + row_sizes(gradients_[i]) : row_sizes(gradients_[i]);
      }
    }
  }

  void add_parts(std::vector<JacobianPart>& parts, int64_t first_row, at::TensorOptions wide,
                 MemoryLimit& memory) const {
    MemoryLimit while_building = memory;
    std::map<size_t, std::pair<std::vector<Tensor>, std::vector<Tensor>>> factors;
    for (size_t i = 0; i < uses_->size(); ++i) {
      const LayerUse& use = (*uses_)[i];
      if (!gradients_[i].defined() || std::ranges::count(shared_, use.parameter) > 0) {
        continue;
      }
      const Tensor gradient = use.factor == 1 ? gradients_[i] : gradients_[i] * use.factor;
      const auto [outputs, inputs] = by_owner(gradient, use.input, owners_[i], while_building);
      auto& [left, right] = factors[use.parameter];
      left.push_back(use.has_inputs_first ? inputs : outputs);
      right.push_back(use.has_inputs_first ? outputs : inputs);
    }
    for (const auto& [parameter, terms] : factors) {
      JacobianPart part = {.parameter = parameter,
                           .first_row = first_row,
                           .left = side_by_side(terms.first, wide),
                           .right = side_by_side(terms.second, wide)};
      // The sum of many thin terms is smaller than their factors.
      const int64_t height = part.left.size(2);
      const int64_t width = part.right.size(2);
      if (part.left.size(1) > 1 && part.left.size(1) * (height + width) > height * width) {
        part.left = part.left.transpose(1, 2).bmm(part.right).view({part.rows(), 1, -1});
        part.right = part.left.new_ones({part.rows(), 1, 1});
      }
      if (part.left.numel() > 0) {
        memory.reserve(static_cast<double>(part.left.numel() + part.right.numel()));
        parts.push_back(std::move(part));
      }
    }
  }

 private:
  /// The gradient of each use's output, by rows.
  [[nodiscard]] std::vector<Tensor> backward(const Tensor& seeds) const {
    const Tensor seed = block_.new_zeros({block_.numel()}).index_copy_(0, entries_, seeds);
    return for_each_use(*uses_,
                        gradients_at(outputs_of(*uses_), block_, seed.view(block_.sizes())));
  }

  /// Both as [entries, terms, width], where an entry has a term for each row that serves it.
  [[nodiscard]] std::pair<Tensor, Tensor> by_owner(const Tensor& outputs, const Tensor& inputs,
                                                   const Tensor& owners,
                                                   MemoryLimit& memory) const {
    const auto width = static_cast<double>(outputs.size(1) + inputs.size(1));
    if (!owners.defined()) {
      memory.reserve(static_cast<double>(outputs.size(0)) * width);
      return {outputs.unsqueeze(1), inputs.unsqueeze(1)};
    }
    const int64_t count = entries_.numel();
    const Tensor owned = ((owners >= 0) & (owners < count)).nonzero().squeeze(1);
    const auto [sorted, order] = owners.index_select(0, owned).sort(/*stable=*/true, 0, false);
    const Tensor rows = owned.index_select(0, order);
    const Tensor terms =
        at::arange(sorted.numel(), sorted.options()) - at::searchsorted(sorted, sorted);
    const int64_t most = sorted.numel() == 0 ? 0 : terms.max().item<int64_t>() + 1;
    // They are arranged here, and then copied side by side.
    memory.reserve(2 * static_cast<double>(count * most) * width);
    const Tensor places = (sorted * most) + terms;
    const auto arranged = [&](const Tensor& matrix) {
      return matrix.new_zeros({count * most, matrix.size(1)})
          .index_copy_(0, places, matrix.index_select(0, rows))
          .view({count, most, matrix.size(1)});
    };
    return {arranged(outputs), arranged(inputs)};
  }

  Tensor block_;
  Tensor entries_;
  Tensor scales_;
  const std::vector<LayerUse>* uses_;
  std::vector<Tensor> gradients_;
  /// For each use, each row's place in the set, or -1. Undefined if row i serves entry i.
  std::vector<Tensor> owners_;
  std::vector<size_t> shared_;
};

Pass analysed_pass(const Block& block, const Division& division, int64_t set) {
  Pass pass(block, division.set(block.residuals, set));
  pass.find_owners();
  return pass;
}

/// The first division under which no row is shared, or else the one with the fewest, and its first
/// pass.
std::pair<Division, Pass> best_division(const Block& block) {
  std::optional<std::pair<Division, Pass>> best;
  for (const Division& division : divisions_of(block.residuals)) {
    Pass pass = analysed_pass(block, division, 0);
    if (!best || pass.shared().size() < best->second.shared().size()) {
      best.emplace(division, std::move(pass));
    }
    if (best->second.shared().empty()) {
      break;
    }
  }
  TORCH_INTERNAL_ASSERT(best);
  return *best;
}

/// The number of entries for each row of the layers, if they all have the same rows, or else 0.
int64_t entries_of_a_row(const Tensor& block, const std::vector<LayerUse>& uses) {
  const int64_t rows = uses.empty() ? block.numel() : uses[0].input.size(0);
  const int64_t columns = block.dim() >= 2 ? block.size(-1) : 1;
  const bool are_alike =
      std::ranges::all_of(uses, [&](const LayerUse& use) { return use.input.size(0) == rows; });
  return are_alike && (block.numel() == rows || block.numel() == rows * columns)
             ? block.numel() / rows
             : 0;
}

/// The parts of one block, from the passes that it is given.
class BlockParts {
 public:
  /// `checked` has the gradients at the uses, of a pass from `factors` times the block's scales.
  BlockParts(const Block& block, std::vector<Tensor> checked, Tensor factors, int64_t first_row,
             MemoryLimit memory)
      : memory(memory),
        uses_(&block.uses),
        rests_(std::move(checked)),
        sizes_(rests_.size()),
        factors_(std::move(factors)),
        next_row_(first_row) {}

  void add(const Pass& pass) {
    pass.add_parts(parts, next_row_, wide, memory);
    pass.subtract_from(rests_, sizes_, factors_);
    shared.insert(shared.end(), pass.shared().begin(), pass.shared().end());
    order.push_back(pass.entries());
    next_row_ += pass.entries().numel();
  }

  /// Adds to `shared` the parameters with a row that the passes do not account for, to within this
  /// power of its machine epsilon. Each row is measured against its own size, so neither the number
  /// of residuals nor their units can hide one.
  void check(double power) {
    std::vector<Tensor> is_wrong(uses_->size(), factors_.new_zeros({}, at::kBool));
    for (size_t i = 0; i < rests_.size(); ++i) {
      if (rests_[i].defined() && sizes_[i].defined()) {
        const double tolerance =
            std::pow(std::max(product_epsilon(rests_[i].scalar_type()), block_epsilon), power);
        // A row that is far below the usual size may be all cancellation.
        is_wrong[i] = (row_sizes(rests_[i]) > tolerance * (sizes_[i] + sizes_[i].median())).any();
      }
    }
    const std::vector<double> flags =
        uses_->empty() ? std::vector<double>() : host_values(at::stack(is_wrong));
    for (size_t i = 0; i < flags.size(); ++i) {
      if (flags[i] != 0) {
        shared.push_back((*uses_)[i].parameter);
      }
    }
  }

  std::vector<JacobianPart> parts;
  std::vector<Tensor> order;
  std::vector<size_t> shared;
  MemoryLimit memory;
  at::TensorOptions wide;
  double block_epsilon = 0;

 private:
  const std::vector<LayerUse>* uses_;
  std::vector<Tensor> rests_;
  std::vector<Tensor> sizes_;
  Tensor factors_;
  int64_t next_row_;
};

BlockParts parts_of(const Block& block, const BlockParts& empty) {
  // Usually row i of each layer serves residual i, and the check saves finding that out. A false
  // alarm costs only the search for owners, so this check is the stricter one.
  if (const int64_t count = entries_of_a_row(block.residuals, block.uses); count > 0) {
    BlockParts assumed = empty;
    for (int64_t set = 0; set < count; ++set) {
      assumed.add(Pass(block, Division{.count = count}.set(block.residuals, set)));
    }
    assumed.check(2.0 / 3);
    if (assumed.shared.empty()) {
      return assumed;
    }
  }
  BlockParts found = empty;
  const auto [division, first_pass] = best_division(block);
  found.add(first_pass);
  for (int64_t set = 1; set < division.count; ++set) {
    found.add(analysed_pass(block, division, set));
  }
  found.check(0.5);
  return found;
}

}  // namespace

OnePass::OnePass(const std::vector<Tensor>& blocks, const Leaves& leaves, at::TensorOptions wide)
    : blocks_(blocks),
      leaves_(leaves),
      wide_(wide),
      has_other_uses_(leaves.layout().parameters().size()) {
  for (const Tensor& block : blocks) {
    uses_.push_back(find_layer_uses(block, leaves, has_other_uses_));
  }
  for (std::vector<LayerUse>& uses : uses_) {
    std::erase_if(uses, [&](const LayerUse& use) { return has_other_uses_[use.parameter]; });
  }
}

OnePass::Result OnePass::run(const Tensor& scales, const Tensor& checked,
                             MemoryLimit& memory) const {
  Result result;
  std::vector<Tensor> order = {at::empty({0}, wide_.dtype(at::kLong))};
  std::vector<size_t> shared;
  int64_t first_row = 0;
  for (size_t i = 0; i < blocks_.size(); ++i) {
    const Tensor& residuals = blocks_[i];
    const Tensor own_scales = scales.narrow(0, first_row, residuals.numel());
    const Tensor factors = checked.narrow(0, first_row, residuals.numel());
    const Block block = {
        .residuals = residuals, .scales = own_scales.to(residuals.options()), .uses = uses_[i]};
    std::vector<Tensor> at_outputs;
    memory.reserve(static_cast<double>(leaves_.layout().space().shape().whole_size));
    result.products.push_back(leaves_.gradients(residuals,
                                                (own_scales * factors).view(residuals.sizes()),
                                                outputs_of(uses_[i]), at_outputs));
    if (residuals.numel() == 0) {
      continue;
    }
    BlockParts empty(block, for_each_use(uses_[i], at_outputs), factors.to(residuals.device()),
                     first_row, memory);
    empty.wide = wide_;
    empty.block_epsilon = epsilon_of(residuals.scalar_type());
    BlockParts own = parts_of(block, empty);
    memory = own.memory;
    std::ranges::move(own.parts, std::back_inserter(result.parts));
    shared.insert(shared.end(), own.shared.begin(), own.shared.end());
    order.push_back((at::cat(own.order) + first_row).to(wide_.device()));
    first_row += residuals.numel();
  }
  std::erase_if(result.parts, [&](const JacobianPart& part) {
    return std::ranges::count(shared, part.parameter) > 0;
  });
  result.order = at::cat(order);
  return result;
}

}  // namespace torchqn::detail
