// The rows of J for many residuals from one backward pass.
//
// A pass starts from a colour of residuals and ends at the uses. If each unit serves only one
// residual of the colour, the gradient that reaches it is that residual's own, and so what the unit
// adds to the weight's gradient is a term of that residual's row of J.
//
// That is checked at every point. One more pass starts from the whole block, with a random factor
// z_i on each seed. Each unit must then get the sum, over the colours, of its gradient times its
// owner's z_i.
#include "residuals/jacobian/layers/one_pass.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/linalg_vector_norm.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/zeros.h>

namespace torchqn::detail {
namespace {

/// Follows what is left of the check's gradient at one use, once each colour's share is taken out.
class UseCheck {
 public:
  UseCheck(const Use& use, const Tensor& gradient)
      : rest_(gradient.defined() ? comparable(use.by_units(gradient.unsqueeze(0)))[0] : Tensor()) {}

  /// `factors` are the check's, for the places of these colours.
  void subtract(const Tensor& by_units, const Tensor& factors, const Owners& owners, int64_t first,
                bool must_match_zeros) {
    if (!rest_.defined()) {
      return;
    }
    const Tensor own = comparable(by_units);
    const bool is_in_order = owners.stride > 0 && owners.terms == 1;
    const Tensor places =
        is_in_order ? Tensor() : owners.places_in(first, own.size(0), own.device());
    Tensor of_units = factors.to(own.options());
    if (!is_in_order) {
      of_units = owners.stride > 0 ? of_units.gather(1, places)
                                   : of_units.gather(1, places.clamp_min(0)).mul_(places.ge(0));
    }
    const Tensor sizes = at::linalg_vector_norm(own, 1, {2});
    rest_ = own.size(0) == 1 ? rest_.addcmul(own[0], of_units.t(), -1)
                             : rest_ - (own * of_units.unsqueeze(2)).sum(0);
    const Tensor sum = own.size(0) == 1 ? sizes[0] : sizes.sum(0);
    sizes_ = sizes_.defined() ? sizes_ + sum : sum;
    if (must_match_zeros && owners.stride == 0) {
      // It counts as an error at those units.
      rest_ = rest_.masked_fill((has_owner(sizes) != places.ge(0)).any(0).unsqueeze(1), INFINITY);
    }
  }

  /// For each use, whether it has failed. Those with equally many units are judged in the same
  /// calls.
  static Tensor are_wrong(const std::vector<UseCheck>& checks, double tolerance,
                          at::Device device) {
    std::map<int64_t, std::vector<size_t>> by_units;
    for (size_t i = 0; i < checks.size(); ++i) {
      if (checks[i].sizes_.defined()) {
        by_units[checks[i].sizes_.numel()].push_back(i);
      }
    }
    const Tensor no = at::zeros({}, at::TensorOptions(at::kBool).device(device));
    std::vector<Tensor> flags(checks.size(), no);
    for (const auto& [units, uses] : by_units) {
      std::vector<Tensor> errors;
      std::vector<Tensor> sizes;
      for (const size_t i : uses) {
        errors.push_back(at::linalg_vector_norm(checks[i].rest_, 1, {1}).to(device));
        sizes.push_back(checks[i].sizes_.to(device));
      }
      // Each unit is measured against its own size, so neither the number of residuals nor their
      // units can hide one. One that is far below the usual size may be all cancellation.
      const Tensor all = at::stack(sizes);
      const Tensor is_off =
          (at::stack(errors) >
           tolerance * (all + std::get<0>(all.kthvalue((units + 1) / 2, 1, /*keepdim=*/true))))
              .any(1);
      for (size_t k = 0; k < uses.size(); ++k) {
        flags[uses[k]] = is_off[static_cast<int64_t>(k)];
      }
    }
    return flags.empty() ? no.new_empty({0}) : at::stack(flags);
  }

 private:
  Tensor rest_;
  Tensor sizes_;
};

class Collector {
 public:
  Collector(const Block& block, const Plan& plan, Origin origin, const CheckPass& check)
      : block_(block), plan_(plan), origin_(origin), check_(check), slots_(plan.size()) {
    for (size_t i = 0; i < plan.size(); ++i) {
      checks_.emplace_back(block.graph.uses[i], check.gradients[i]);
      if (const std::optional<Owners>& owners = plan[i]) {
        add_use(i, *owners);
      }
    }
  }

  BlockRows run(at::TensorOptions wide, MemoryLimit& memory) {
    for (WeightRows& own : result_.weights) {
      own.allocate(block_.residuals.numel(), wide, memory);
    }
    for (const auto& [colouring, uses] : colourings_) {
      Passes passes(block_, colouring, uses, memory);
      for (int64_t first = 0; first < colouring.colours(); first += passes.batch()) {
        const WeightRows::Colours colours = {
            .first = first,
            .entries =
                passes.entries(first, std::min(passes.batch(), colouring.colours() - first))};
        take(colours, uses, passes.run(colours.entries));
      }
      result_.passes += colouring.colours();
    }
    // If a guess fails its check for nothing, that costs only the search for owners.
    const double tolerance =
        std::pow(block_.graph.epsilon, origin_ == Origin::Guessed ? 2.0 / 3 : 0.5);
    result_.is_wrong = UseCheck::are_wrong(checks_, tolerance, wide.device());
    return std::move(result_);
  }

 private:
  /// Where one weight of a use goes.
  struct Slot {
    size_t rows;
    int64_t first_term;
  };

  void add_use(size_t index, const Owners& owners) {
    for (const LayerWeight& weight : block_.graph.uses[index].weights) {
      auto rows = std::ranges::find(result_.weights, weight.edge, &WeightRows::edge);
      if (rows == result_.weights.end()) {
        rows = result_.weights.emplace(rows, weight.edge);
      }
      slots_[index].push_back({.rows = static_cast<size_t>(rows - result_.weights.begin()),
                               .first_term = rows->expect(weight, owners)});
    }
    auto group =
        std::ranges::find(colourings_, owners.colouring, [](const auto& own) { return own.first; });
    if (group == colourings_.end()) {
      group = colourings_.emplace(group, owners.colouring, std::vector<size_t>());
    }
    group->second.push_back(index);
  }

  void take(const WeightRows::Colours& colours, const std::vector<size_t>& uses,
            const std::vector<Tensor>& gradients) {
    const Tensor factors = Passes::at_entries(check_.factors, colours.entries);
    for (size_t i = 0; i < uses.size(); ++i) {
      const Use& use = block_.graph.uses[uses[i]];
      const std::optional<Owners>& owners = plan_[uses[i]];
      if (!gradients[i].defined() || !owners) {
        continue;
      }
      const Tensor by_units = use.by_units(gradients[i]);
      // A list of owners that is kept must be the one that would be found now, or a run that is
      // resumed would round differently.
      checks_[uses[i]].subtract(by_units, factors, *owners, colours.first,
                                origin_ == Origin::Remembered);
      for (size_t k = 0; k < use.weights.size(); ++k) {
        const Slot& slot = slots_[uses[i]][k];
        result_.weights[slot.rows].add(colours, use.weights[k], *owners, slot.first_term,
                                       use.weights[k].factors(gradients[i], by_units));
      }
    }
    for (WeightRows& own : result_.weights) {
      own.flush(colours);
    }
  }

  const Block& block_;
  const Plan& plan_;
  Origin origin_;
  const CheckPass& check_;
  std::vector<UseCheck> checks_;
  std::vector<std::vector<Slot>> slots_;
  std::vector<std::pair<Colouring, std::vector<size_t>>> colourings_;
  BlockRows result_;
};

}  // namespace

BlockRows rows_by_weights(const Block& block, const Plan& plan, Origin origin,
                          const CheckPass& check, at::TensorOptions wide, MemoryLimit& memory) {
  return Collector(block, plan, origin, check).run(wide, memory);
}

}  // namespace torchqn::detail
