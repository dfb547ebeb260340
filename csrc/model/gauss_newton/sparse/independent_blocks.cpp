#include "model/gauss_newton/sparse/independent_blocks.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <tuple>

namespace torchqn::detail {
namespace {

using Panel = IndependentBlocks::Panel;

constexpr int32_t kShared = -1;

/// For each value, the first member of its block. Those with the fewest neighbours go first. Each
/// joins the blocks of its neighbours into one, unless that would be too wide.
Indices blocks_of_values(const Sparsity& neighbours) {
  constexpr size_t kWidest = 16;
  Indices order(neighbours.height());
  std::iota(order.begin(), order.end(), 0);
  std::ranges::stable_sort(order, {}, [&](int32_t own) { return neighbours[own].size(); });
  Indices block_of(order.size(), kShared);
  std::vector<Indices> members(order.size());
  for (const int32_t value : order) {
    Indices joined = {value};
    for (const int32_t other : neighbours[value]) {
      if (block_of[other] != kShared && joined.size() <= kWidest &&
          std::ranges::count(joined, other) == 0) {
        std::ranges::copy(members[block_of[other]], std::back_inserter(joined));
      }
    }
    if (joined.size() <= kWidest) {
      const int32_t first = std::ranges::min(joined);
      for (const int32_t member : joined) {
        block_of[member] = first;
      }
      members[first] = std::move(joined);
    }
  }
  return block_of;
}

Indices union_of(IndexSpan first, IndexSpan second) {
  Indices both;
  std::ranges::set_union(first, second, std::back_inserter(both));
  return both;
}

/// A panel for each block, in an order that brings those with the same neighbours together.
std::vector<Panel> single_blocks(const Sparsity& neighbours, const Indices& block_of,
                                 const Indices& place_of_shared) {
  std::vector<Panel> blocks(block_of.size());
  for (int32_t value = 0; value < neighbours.height(); ++value) {
    if (block_of[value] != kShared) {
      Indices touched;
      for (const int32_t other : neighbours[value]) {
        if (block_of[other] == kShared) {
          touched.push_back(place_of_shared[other]);
        }
      }
      Panel& block = blocks[block_of[value]];
      ++block.width;
      block.own.push_back(value);
      block.neighbours = union_of(block.neighbours, touched);
    }
  }
  std::erase_if(blocks, [](const Panel& own) { return own.width == 0; });
  std::ranges::stable_sort(blocks, {},
                           [](const Panel& own) { return std::tie(own.width, own.neighbours); });
  return blocks;
}

/// A larger panel takes fewer calls, but has more zeros, and falls out of the cache.
std::vector<Panel> merged(const std::vector<Panel>& blocks, int64_t least_panel) {
  std::vector<Panel> panels;
  int64_t needed = 0;
  for (const Panel& block : blocks) {
    const int64_t of_block = block.width * (block.width + std::ssize(block.neighbours));
    if (!panels.empty() && panels.back().width == block.width) {
      Panel& panel = panels.back();
      Indices neighbours = union_of(panel.neighbours, block.neighbours);
      const int64_t size =
          (std::ssize(panel.own) + block.width) * (block.width + std::ssize(neighbours));
      if (size <= std::clamp(2 * (needed + of_block), least_panel, 16 * least_panel)) {
        std::ranges::copy(block.own, std::back_inserter(panel.own));
        panel.neighbours = std::move(neighbours);
        needed += of_block;
        continue;
      }
    }
    panels.push_back(block);
    needed = of_block;
  }
  return panels;
}

void place_entries(const Sparsity& upper, IndependentBlocks& blocks) {
  std::vector<Panel*> panel_of(upper.height());
  Indices row_of(upper.height());
  const auto enter = [&](Panel& panel) {
    for (int32_t row = 0; row < std::ssize(panel.own); ++row) {
      panel_of[panel.own[row]] = &panel;
      row_of[panel.own[row]] = row;
    }
  };
  std::ranges::for_each(blocks.panels, enter);
  enter(blocks.shared);
  for (int32_t j = 0; j < upper.height(); ++j) {
    for (int64_t entry = upper.starts[j]; entry < upper.starts[j + 1]; ++entry) {
      const int32_t k = upper.indices[entry];
      const bool is_within = panel_of[j] == panel_of[k];
      const auto [own, other] =
          is_within || panel_of[j] == &blocks.shared ? std::pair(k, j) : std::pair(j, k);
      Panel& panel = *panel_of[own];
      const int64_t column =
          is_within ? row_of[other] % panel.width
                    : panel.width + (std::ranges::lower_bound(panel.neighbours, row_of[other]) -
                                     panel.neighbours.begin());
      panel.entries.push_back(entry);
      panel.places.push_back((row_of[own] * (panel.width + std::ssize(panel.neighbours))) + column);
    }
  }
}

}  // namespace

std::optional<IndependentBlocks> IndependentBlocks::of(const Sparsity& upper, int64_t least_panel) {
  const Sparsity neighbours = upper.united_with(upper.transposed());
  const Indices block_of = blocks_of_values(neighbours);
  IndependentBlocks blocks = {};
  Indices place_of_shared(block_of.size());
  for (int32_t value = 0; value < upper.height(); ++value) {
    if (block_of[value] == kShared) {
      place_of_shared[value] = blocks.shared.width++;
      blocks.shared.own.push_back(value);
    }
  }
  // Beyond this, the dense factorisation of the shared values takes longer than all the rest.
  constexpr double kMostWorkForEntry = 100;
  if (std::pow(blocks.shared.width, 3) / 3 >
      kMostWorkForEntry * static_cast<double>(upper.size())) {
    return std::nullopt;
  }
  blocks.panels = merged(single_blocks(neighbours, block_of, place_of_shared), least_panel);
  place_entries(upper, blocks);
  return blocks;
}

double IndependentBlocks::size() const {
  const auto add = [](double sum, const Panel& panel) {
    return sum + static_cast<double>(panel.own.size() * (panel.width + panel.neighbours.size()));
  };
  return std::accumulate(panels.begin(), panels.end(), add(0, shared), add);
}

}  // namespace torchqn::detail
