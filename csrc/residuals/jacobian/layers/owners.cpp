// Which residual does each unit serve?
//
// A pass from seeds s_i brings a unit the gradient sum_i s_i g_i, where g_i is residual i's own. If
// only one g_i is not zero, the unit has an *owner*, and multiplying s_i by 2^k multiplies the
// unit's gradient by exactly 2^k. So further passes start from powers of two that spell out each
// residual's number, one digit at a time. A unit's ratio to the plain pass is then a digit of its
// owner, and a unit with no single ratio serves several. For those, the block is divided into
// colours, until no unit serves two residuals of one colour.
#include "residuals/jacobian/layers/owners.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/searchsorted.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/where.h>

#include <numeric>

namespace torchqn::detail {
namespace {

/// A digit must leave the gradient room in its exponent.
int64_t base_of_digits(const Block& block) {
  if (block.graph.epsilon <= epsilon_of(at::kDouble)) {
    return 512;
  }
  const auto is_half = [](const Use& use) { return dtype_at(use.output) == at::kHalf; };
  return block.residuals.scalar_type() == at::kHalf ||
                 std::ranges::any_of(block.graph.uses, is_half)
             ? 4
             : 64;
}

/// What the passes for some colours show about one use.
class Decoder {
 public:
  Decoder(const Tensor& plain, int64_t base)
      : plain_(comparable(plain)), sizes_(plain_.abs().sum(2)), base_(base) {}

  /// Takes in a pass whose seeds were multiplied by 2^digit, for the digit with this place value.
  void add(const Tensor& by_units, int64_t place_value, double tolerance) {
    const Tensor coded = comparable(by_units);
    const Tensor coded_sizes = coded.abs().sum(2);
    const Tensor digit =
        (coded_sizes / sizes_).log2_().round_().nan_to_num_(0, 0, 0).clamp_(0, base_ - 1);
    const Tensor errors = coded.addcmul(plain_, digit.exp2().unsqueeze(2), -1).abs_().sum(2);
    // Two owners can also cancel in the plain pass, as those of a difference do.
    const Tensor matters =
        has_owner(sizes_) | has_owner(coded_sizes * std::ldexp(1.0, -static_cast<int>(base_)));
    const Tensor is_shared = (matters & ~(errors <= tolerance * coded_sizes)).any();
    is_shared_ = is_shared_.defined() ? is_shared_ | is_shared : is_shared;
    const Tensor own = digit.to(at::kLong).mul_(place_value);
    places_ = places_.defined() ? places_ + own : own;
  }

  [[nodiscard]] Tensor places() const { return at::where(has_owner(sizes_), places_, -1); }
  [[nodiscard]] Tensor is_shared(int64_t length) const {
    return is_shared_ | (places() >= length).any();
  }

 private:
  Tensor plain_;
  Tensor sizes_;
  int64_t base_;
  Tensor places_;
  Tensor is_shared_;
};

/// For each of some uses, the places as [colours, units] from colour `first` on, or undefined if a
/// unit serves several residuals of a colour.
std::vector<Tensor> decode(const Block& block, const Colouring& colouring,
                           const std::vector<size_t>& uses, int64_t first,
                           const MemoryLimit& memory) {
  Passes passes(block, colouring, uses, memory);
  const int64_t base = base_of_digits(block);
  // The scaling is exact, but float16 loses digits among its subnormal numbers.
  const double tolerance = base == 4 ? 1e-2 : 1e-5;
  const Tensor numbers = at::arange(colouring.length, block.scales.options().dtype(at::kLong));
  std::vector<std::vector<Tensor>> places(uses.size());
  std::vector<Tensor> is_shared(uses.size(), numbers.new_zeros({}, at::kBool));
  for (; first < colouring.colours(); first += passes.batch()) {
    const Tensor entries =
        passes.entries(first, std::min(passes.batch(), colouring.colours() - first));
    const auto by_units = [&](size_t i, const Tensor& gradients) {
      const Use& use = block.graph.uses[uses[i]];
      return gradients.defined() ? use.by_units(gradients)
                                 : block.scales.new_zeros({entries.size(0), use.units, 1});
    };
    std::vector<Decoder> decoders;
    for (const Tensor& own : passes.run(entries)) {
      decoders.emplace_back(by_units(decoders.size(), own), base);
    }
    for (int64_t value = 1; value == 1 || value < colouring.length; value *= base) {
      const std::vector<Tensor> coded = passes.run(
          entries,
          numbers.floor_divide(value).remainder_(base).to(block.scales.scalar_type()).exp2_());
      for (size_t i = 0; i < uses.size(); ++i) {
        decoders[i].add(by_units(i, coded[i]), value, tolerance);
      }
    }
    for (size_t i = 0; i < uses.size(); ++i) {
      places[i].push_back(decoders[i].places());
      is_shared[i] = is_shared[i] | decoders[i].is_shared(colouring.length);
    }
  }
  const std::vector<double> flags = host_values(at::stack(is_shared));
  std::vector<Tensor> found(uses.size());
  for (size_t i = 0; i < uses.size(); ++i) {
    found[i] = flags[i] != 0 ? Tensor() : at::cat(places[i]);
  }
  return found;
}

/// Regular if any stride fits the units whose owners are known.
Owners owners_from(const Colouring& colouring, const Tensor& places) {
  const int64_t units = places.size(1);
  const int64_t terms = units % colouring.length == 0 ? units / colouring.length : 0;
  for (int64_t stride = terms; stride > 0; --stride) {
    if (terms % stride == 0) {
      Owners own = Owners::regular(colouring, units, stride);
      if (((places < 0) | (places == own.places_in(0, 1, places.device()))).all().item<bool>()) {
        return own;
      }
    }
  }
  return Owners::listed(colouring, places);
}

std::vector<int64_t> units_of(const Block& block) {
  std::vector<int64_t> units;
  for (const Use& use : block.graph.uses) {
    if (std::ranges::count(units, use.units) == 0) {
      units.push_back(use.units);
    }
  }
  return units;
}

/// Beyond this many colours, the general way takes fewer passes for these uses.
int64_t most_colours(const Block& block, const std::vector<size_t>& uses) {
  constexpr int64_t kFewColours = 8;
  std::vector<Edge> seen;
  int64_t values = 0;
  for (const size_t index : uses) {
    for (const LayerWeight& weight : block.graph.uses[index].weights) {
      if (std::ranges::count(seen, weight.edge) == 0) {
        seen.push_back(weight.edge);
        values += size_at(weight.edge);
      }
    }
  }
  return std::min(block.most_colours,
                  std::max(kFewColours, std::min(values, block.residuals.numel() / 2)));
}

}  // namespace

Tensor has_owner(const Tensor& sizes) {
  // Smaller gradients are not scaled exactly.
  return sizes > (sizes.scalar_type() == at::kDouble ? 1e-250 : 1e-30);
}

Owners Owners::regular(const Colouring& colouring, int64_t units, int64_t stride) {
  return {
      .colouring = colouring, .places = {}, .stride = stride, .terms = units / colouring.length};
}

Owners Owners::listed(const Colouring& colouring, const Tensor& places) {
  const int64_t colours = places.size(0);
  const Tensor owned = (places >= 0).flatten().nonzero().squeeze(1);
  const Tensor residuals =
      (places + (at::arange(colours, places.options()).unsqueeze(1) * colouring.length)).flatten();
  const auto [sorted, order] = residuals.index_select(0, owned).sort(/*stable=*/true, 0, false);
  const Tensor terms =
      at::arange(sorted.numel(), sorted.options()) - at::searchsorted(sorted, sorted);
  Owners own = {.colouring = colouring,
                .places = places,
                .terms = sorted.numel() == 0 ? 1 : terms.max().item<int64_t>() + 1};
  own.is_uneven = own.terms > 2 && own.terms * colouring.length > 4 * places.size(1);
  if (!own.is_uneven) {
    own.units_of_terms = places.new_full({colours * colouring.length * own.terms}, -1)
                             .index_copy_(0, (sorted * own.terms) + terms,
                                          owned.index_select(0, order).remainder_(places.size(1)))
                             .view({colours, -1});
  }
  return own;
}

Tensor Owners::places_in(int64_t first, int64_t count, at::Device device) const {
  if (stride == 0) {
    return places.narrow(0, first, count).to(device);
  }
  return at::arange(terms * colouring.length, at::TensorOptions(at::kLong).device(device))
      .floor_divide_(stride)
      .remainder_(colouring.length)
      .expand({count, -1});
}

Tensor Owners::arranged(const Tensor& factor, int64_t first, int64_t count,
                        bool is_padded_with_zeros) const {
  const int64_t width = factor.size(2);
  if (stride > 0) {
    return factor.expand({count, -1, -1})
        .unflatten(1, {-1, colouring.length, stride})
        .transpose(1, 2)
        .reshape({-1, terms, width});
  }
  const Tensor units = units_of_terms.narrow(0, first, count);
  Tensor rows = units.clamp_min(0);
  if (factor.size(0) > 1) {
    rows.add_(at::arange(count, rows.options()).unsqueeze(1), factor.size(1));
  }
  const Tensor chosen = factor.reshape({-1, width}).index_select(0, rows.flatten());
  return (is_padded_with_zeros ? chosen.masked_fill_(units.lt(0).view({-1, 1}), 0) : chosen)
      .view({-1, terms, width});
}

std::optional<Plan> guess_plan(const Block& block) {
  const std::vector<int64_t> units = units_of(block);
  // The rows are usually the first dimension of the block, and of each use.
  for (const Colouring& colouring : colourings_of(block.residuals.sizes(), {})) {
    const bool fits =
        colouring.outer == 1 && colouring.length * colouring.inner == block.residuals.numel() &&
        (colouring.inner == 1 || colouring.length == block.residuals.size(0)) &&
        std::ranges::all_of(units, [&](int64_t own) { return own % colouring.length == 0; });
    if (fits && (colouring.length > 1 || colouring.inner == 1) &&
        colouring.colours() <= block.most_colours) {
      Plan plan;
      for (const Use& use : block.graph.uses) {
        plan.emplace_back(Owners::regular(colouring, use.units, use.units / colouring.length));
      }
      return plan;
    }
  }
  return std::nullopt;
}

Plan find_plan(const Block& block, const MemoryLimit& memory, const Plan* known) {
  Plan plan(block.graph.uses.size());
  std::vector<size_t> open(plan.size());
  std::iota(open.begin(), open.end(), 0);
  for (const Colouring& colouring : colourings_of(block.residuals.sizes(), units_of(block))) {
    if (open.empty() || colouring.colours() > most_colours(block, open)) {
      break;
    }
    std::erase_if(open, [&](size_t use) {
      if (known != nullptr && colouring_of((*known)[use]) == colouring) {
        plan[use] = (*known)[use];
      }
      return plan[use].has_value();
    });
    // One colour shows most of the colourings that will not do, and the last has the longest
    // history.
    std::vector<size_t> likely = open;
    if (colouring.colours() > 2 && !open.empty()) {
      const std::vector<Tensor> in_last =
          decode(block, colouring, open, colouring.colours() - 1, memory);
      likely.clear();
      for (size_t i = 0; i < open.size(); ++i) {
        if (in_last[i].defined()) {
          likely.push_back(open[i]);
        }
      }
    }
    const std::vector<Tensor> places =
        likely.empty() ? std::vector<Tensor>() : decode(block, colouring, likely, 0, memory);
    for (size_t i = 0; i < places.size(); ++i) {
      if (places[i].defined()) {
        plan[likely[i]] = owners_from(colouring, places[i]);
        std::erase(open, likely[i]);
      }
    }
  }
  return plan;
}

}  // namespace torchqn::detail
