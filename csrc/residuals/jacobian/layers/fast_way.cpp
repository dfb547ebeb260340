// Each block starts from the owners that were remembered, or else from those that its sizes
// suggest, and all blocks' checks come back in one wait. Only a block that fails pays for the
// passes that find its owners. A weight whose use is still wrong after that is given up, and with
// it every parameter behind it, since a Jacobian that lacks one use of a parameter is of no value.
#include "residuals/jacobian/layers/fast_way.h"

#include <ATen/ops/cat.h>

#include "residuals/jacobian/layers/chain_rule.h"

namespace torchqn::detail {
namespace {

std::vector<int64_t> shapes_of(const Block& block) {
  std::vector<int64_t> shapes = block.residuals.sizes().vec();
  shapes.push_back(static_cast<int64_t>(block.graph.nodes));
  for (const Use& use : block.graph.uses) {
    shapes.insert(shapes.end(), {use.units, size_at(use.output)});
  }
  return shapes;
}

/// One block on its way through the plans: the remembered one or a guess, and if need be one that
/// is found.
struct BlockAttempt {
  std::optional<Plan> plan;
  BlockRows rows;
  /// For each use.
  std::vector<double> is_wrong;
  double values = 0;
};

/// With one wait for the device.
void read_checks(const std::vector<BlockAttempt*>& attempts) {
  std::vector<Tensor> flags(attempts.size());
  std::ranges::transform(attempts, flags.begin(),
                         [](const BlockAttempt* own) { return own->rows.is_wrong; });
  const std::vector<double> found =
      flags.empty() ? std::vector<double>() : host_values(at::cat(flags));
  auto next = found.begin();
  for (BlockAttempt* own : attempts) {
    own->is_wrong.assign(next, next + own->rows.is_wrong.numel());
    next += own->rows.is_wrong.numel();
  }
}

/// The plan, or one that covers nothing if it leaves the general way more passes than a block may
/// take. Its own passes would then be wasted.
Plan plan_within_limit(const Block& block, const Leaves& leaves, const MemoryLimit& memory,
                       const Plan* known = nullptr) {
  Plan plan = find_plan(block, memory, known);
  for (size_t k = 0; k < plan.size(); ++k) {
    for (const LayerWeight& weight : block.graph.uses[k].weights) {
      const auto is_large = [&](size_t index) {
        return std::min(leaves.layout().parameters()[index].size, block.residuals.numel()) /
                   kWorkOfFastPass >
               block.most_colours;
      };
      if (!plan[k] && std::ranges::any_of(leaves.behind(weight.edge), is_large)) {
        return Plan(plan.size());
      }
    }
  }
  return plan;
}

/// Whether a search would come to the remembered plan. A term that has mixed the points may have
/// stopped doing so, as a clamp does. A run that is resumed remembers nothing, and would then take
/// a faster way and round differently.
bool is_still_best(const JacobianFinder::Remembered& remembered, const Block& block,
                   const Leaves& leaves, const MemoryLimit& memory) {
  return remembered.shapes == shapes_of(block) &&
         std::ranges::equal(plan_within_limit(block, leaves, memory, &remembered.plan),
                            remembered.plan, {}, colouring_of, colouring_of);
}

std::vector<BlockAttempt> attempt_blocks(const std::vector<Block>& blocks,
                                         const std::vector<CheckPass>& checks,
                                         std::vector<JacobianFinder::Remembered>& remembered,
                                         const Leaves& leaves, MemoryLimit& memory) {
  const at::TensorOptions wide = leaves.layout().space().wide_options();
  std::vector<BlockAttempt> attempts(blocks.size());
  std::vector<BlockAttempt*> unread;
  const auto run = [&](size_t i, const Plan& plan, Origin origin) {
    const double before = memory.counted();
    attempts[i].rows = rows_by_weights(blocks[i], plan, origin, checks[i], wide, memory);
    attempts[i].values = memory.counted() - before;
    unread.push_back(&attempts[i]);
  };
  for (size_t i = 0; i < blocks.size(); ++i) {
    const bool is_known = is_still_best(remembered[i], blocks[i], leaves, memory);
    if (!is_known) {
      remembered[i] = {};
    }
    std::optional<Plan>& plan = attempts[i].plan;
    plan = is_known ? remembered[i].plan : guess_plan(blocks[i]);
    if (plan) {
      run(i, *plan, is_known ? Origin::Remembered : Origin::Guessed);
    }
  }
  read_checks(std::exchange(unread, {}));
  for (size_t i = 0; i < blocks.size(); ++i) {
    BlockAttempt& own = attempts[i];
    if (!own.plan || std::ranges::count(own.is_wrong, 1) > 0) {
      own.rows = {};
      memory.release(own.values);
      remembered[i] = {.shapes = shapes_of(blocks[i]),
                       .plan = plan_within_limit(blocks[i], leaves, memory)};
      run(i, own.plan.emplace(remembered[i].plan), Origin::Found);
    }
  }
  read_checks(unread);
  return attempts;
}

}  // namespace

FastWay take_fast_way(const std::vector<Block>& blocks, const std::vector<CheckPass>& checks,
                      const Leaves& leaves, std::vector<JacobianFinder::Remembered>& remembered,
                      MemoryLimit& memory, const std::function<void()>& poll) {
  const size_t parameters = leaves.layout().parameters().size();
  FastWay way = {.parts = {},
                 .obstacles = std::vector<std::optional<Edge>>(parameters),
                 .is_shared = std::vector<bool>(parameters)};
  std::vector<bool> skipped(parameters);
  const auto give_up = [&](const Edge& weight, const Edge& node, bool is_shared) {
    for (const size_t index : leaves.behind(weight)) {
      // Residuals that have no rows at all are their own weight, and no node is to blame.
      way.obstacles[index] = weight == node ? std::nullopt : std::optional(node);
      way.is_shared[index] = is_shared;
      skipped[index] = true;
    }
  };
  std::vector<BlockAttempt> attempts = attempt_blocks(blocks, checks, remembered, leaves, memory);
  for (size_t i = 0; i < blocks.size(); ++i) {
    const auto& [plan, rows, is_wrong, values] = attempts[i];
    const std::vector<Use>& uses = blocks[i].graph.uses;
    for (size_t k = 0; plan && k < uses.size(); ++k) {
      for (const LayerWeight& weight : uses[k].weights) {
        if (!(*plan)[k] || is_wrong[k] != 0) {
          give_up(weight.edge, uses[k].output, /*is_shared=*/!uses[k].is_opaque);
        }
      }
    }
    for (const auto& [weight, node] : blocks[i].graph.uncovered) {
      give_up(weight, node, /*is_shared=*/false);
    }
    if (rows.passes > way.most_passes) {
      way.most_passes = rows.passes;
      way.parameter_of_most = leaves.behind(rows.weights.back().edge()).at(0);
    }
  }
  int64_t first_row = 0;
  for (size_t i = 0; i < blocks.size(); ++i) {
    std::ranges::move(parts_by_parameters(std::exchange(attempts[i].rows.weights, {}), first_row,
                                          leaves, skipped, memory, poll),
                      std::back_inserter(way.parts));
    first_row += blocks[i].residuals.numel();
  }
  return way;
}

}  // namespace torchqn::detail
