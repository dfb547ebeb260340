#include "residuals/one_pass.h"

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

/// One backward pass from a set of a block's entries.
class Pass {
 public:
  Pass(const Tensor& block, Tensor entries, const std::vector<LayerUse>& uses)
      : block_(block), entries_(std::move(entries)), uses_(&uses), owners_(uses.size()) {
    gradients_ = backward(block.new_ones(entries_.sizes()));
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
      const std::vector<Tensor> coded = backward(digits.to(block_.scalar_type()).exp2_());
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

  void add_parts(std::vector<JacobianPart>& parts, int64_t first_row,
                 at::TensorOptions wide) const {
    std::map<size_t, std::pair<std::vector<Tensor>, std::vector<Tensor>>> factors;
    for (size_t i = 0; i < uses_->size(); ++i) {
      const LayerUse& use = (*uses_)[i];
      if (!gradients_[i].defined() || std::ranges::count(shared_, use.parameter) > 0) {
        continue;
      }
      const Tensor gradient = use.factor == 1 ? gradients_[i] : gradients_[i] * use.factor;
      const auto [outputs, inputs] = by_owner(gradient, use.input, owners_[i]);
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
        parts.push_back(std::move(part));
      }
    }
  }

 private:
  /// The gradient of each use's output, by rows.
  [[nodiscard]] std::vector<Tensor> backward(const Tensor& seeds) const {
    // A weight and its bias share a node, and the engine wants each edge once.
    std::vector<Edge> edges;
    std::vector<size_t> places;
    for (const LayerUse& use : *uses_) {
      if (edges.empty() || edges.back() != use.output) {
        edges.push_back(use.output);
      }
      places.push_back(edges.size() - 1);
    }
    const Tensor seed = block_.new_zeros({block_.numel()}).index_copy_(0, entries_, seeds);
    const std::vector<Tensor> found = gradients_at(edges, block_, seed.view(block_.sizes()));
    std::vector<Tensor> gradients;
    for (size_t i = 0; i < places.size(); ++i) {
      const Tensor& own = found[places[i]];
      gradients.push_back(own.defined() ? (*uses_)[i].by_rows(own) : own);
    }
    return gradients;
  }

  /// Both as [entries, terms, width], where an entry has a term for each row that serves it.
  [[nodiscard]] std::pair<Tensor, Tensor> by_owner(const Tensor& outputs, const Tensor& inputs,
                                                   const Tensor& owners) const {
    if (!owners.defined()) {
      return {outputs.unsqueeze(1), inputs.unsqueeze(1)};
    }
    const int64_t count = entries_.numel();
    const Tensor owned = ((owners >= 0) & (owners < count)).nonzero().squeeze(1);
    const auto [sorted, order] = owners.index_select(0, owned).sort(/*stable=*/true, 0, false);
    const Tensor rows = owned.index_select(0, order);
    const Tensor terms =
        at::arange(sorted.numel(), sorted.options()) - at::searchsorted(sorted, sorted);
    const int64_t most = sorted.numel() == 0 ? 0 : terms.max().item<int64_t>() + 1;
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
  const std::vector<LayerUse>* uses_;
  std::vector<Tensor> gradients_;
  /// For each use, each row's place in the set, or -1. Undefined if row i serves entry i.
  std::vector<Tensor> owners_;
  std::vector<size_t> shared_;
};

Pass analysed_pass(const Tensor& block, const Division& division, int64_t set,
                   const std::vector<LayerUse>& uses) {
  Pass pass(block, division.set(block, set), uses);
  pass.find_owners();
  return pass;
}

/// The first division under which no row is shared, or else the one with the fewest, and its first
/// pass.
std::pair<Division, Pass> best_division(const Tensor& block, const std::vector<LayerUse>& uses) {
  std::optional<std::pair<Division, Pass>> best;
  for (const Division& division : divisions_of(block)) {
    Pass pass = analysed_pass(block, division, 0, uses);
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

}  // namespace

OnePass::OnePass(const std::vector<Tensor>& blocks, const Leaves& leaves, at::TensorOptions wide)
    : blocks_(blocks), wide_(wide), has_other_uses_(leaves.layout().parameters().size()) {
  for (const Tensor& block : blocks) {
    uses_.push_back(find_layer_uses(block, leaves, has_other_uses_));
  }
  for (std::vector<LayerUse>& uses : uses_) {
    std::erase_if(uses, [&](const LayerUse& use) { return has_other_uses_[use.parameter]; });
  }
}

OnePass::Result OnePass::run(bool may_assume) const {
  Result result;
  std::vector<Tensor> order = {at::empty({0}, wide_.dtype(at::kLong))};
  std::vector<size_t> shared;
  int64_t first_row = 0;
  for (size_t i = 0; i < blocks_.size(); ++i) {
    const Tensor& block = blocks_[i];
    const int64_t first_entry = first_row;
    const auto add = [&](const Pass& pass) {
      pass.add_parts(result.parts, first_row, wide_);
      shared.insert(shared.end(), pass.shared().begin(), pass.shared().end());
      order.push_back((pass.entries() + first_entry).to(wide_.device()));
      first_row += pass.entries().numel();
    };
    if (block.numel() == 0) {
      continue;
    }
    if (const int64_t count = entries_of_a_row(block, uses_[i]); count > 0 && may_assume) {
      result.has_assumed = true;
      for (int64_t set = 0; set < count; ++set) {
        add(Pass(block, Division{.count = count}.set(block, set), uses_[i]));
      }
      continue;
    }
    const auto [division, first_pass] = best_division(block, uses_[i]);
    add(first_pass);
    for (int64_t set = 1; set < division.count; ++set) {
      add(analysed_pass(block, division, set, uses_[i]));
    }
  }
  std::erase_if(result.parts, [&](const JacobianPart& part) {
    return std::ranges::count(shared, part.parameter) > 0;
  });
  result.order = at::cat(order);
  return result;
}

}  // namespace torchqn::detail
