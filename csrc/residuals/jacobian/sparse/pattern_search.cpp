// It begins with all inputs in one group, and divides each group again and again. A probe of a part
// shows which of its group's outputs that part reaches. Groups that share no output cannot be
// confused, so their parts are probed together. A level therefore takes a few probes for each
// colour of its groups, and there are only logarithmically many levels.
#include "residuals/jacobian/sparse/pattern_search.h"

#include <algorithm>
#include <numeric>

namespace torchqn::detail {
namespace {

/// Four parts take as many probes as two levels of halves, and have fewer colours and lists.
constexpr int64_t kParts = 4;

struct InputGroup {
  int32_t begin;
  int32_t end;
  Indices outputs = {};
};

/// Tensors are kept whole while a group has several, since each tends to have a pattern of its own.
InputGroup part_of(const InputGroup& group, int64_t part, const Indices& tensor_starts) {
  const auto first = std::ranges::lower_bound(tensor_starts, group.begin);
  const auto tensors = std::ranges::lower_bound(tensor_starts, group.end) - first;
  const auto cut = [&](int64_t index) {
    return tensors > 1
               ? first[tensors * index / kParts]
               : static_cast<int32_t>(group.begin + ((group.end - group.begin) * index / kParts));
  };
  return {.begin = cut(part), .end = cut(part + 1)};
}

/// A few outputs that reach many groups would force each of those into a colour of its own.
void set_aside_dense(std::vector<InputGroup>& groups, int32_t outputs, Indices& dense) {
  constexpr int32_t kLeastGroups = 12;
  Indices counts(outputs);
  for (const InputGroup& group : groups) {
    for (const int32_t output : group.outputs) {
      ++counts[output];
    }
  }
  const int32_t half = std::ranges::max(counts) / 2;
  const auto is_dense = [half](int32_t count) { return count > half; };
  // Each will take a pass of its own, which the colours that are saved must pay for.
  if (2 * half < kLeastGroups || std::ranges::count_if(counts, is_dense) > half) {
    return;
  }
  for (int32_t output = 0; output < outputs; ++output) {
    if (is_dense(counts[output])) {
      dense.push_back(output);
    }
  }
  for (InputGroup& group : groups) {
    std::erase_if(group.outputs, [&](int32_t output) { return is_dense(counts[output]); });
  }
}

/// Probes one part of each group of a colour, and adds those that reach any output to `parts`.
void probe_parts(const PatternSearch& search, const std::vector<InputGroup>& groups,
                 const Indices& colour, int64_t part, std::vector<InputGroup>& parts) {
  Indices inputs;
  for (const int32_t index : colour) {
    const InputGroup own = part_of(groups[index], part, search.tensor_starts);
    inputs.resize(inputs.size() + own.end - own.begin);
    std::iota(inputs.end() - (own.end - own.begin), inputs.end(), own.begin);
  }
  if (inputs.empty()) {
    return;
  }
  const double* image = search.probe(inputs);
  for (const int32_t index : colour) {
    InputGroup own = part_of(groups[index], part, search.tensor_starts);
    if (own.begin < own.end) {
      std::ranges::copy_if(groups[index].outputs, std::back_inserter(own.outputs),
                           [image](int32_t output) { return image[output] != 0; });
    }
    if (!own.outputs.empty()) {
      parts.push_back(std::move(own));
    }
  }
}

Sparsity sparsity_of(const std::vector<InputGroup>& singles, int32_t inputs, int32_t outputs) {
  Sparsity sparsity = {.width = outputs};
  auto next = singles.begin();
  for (int32_t input = 0; input < inputs; ++input) {
    if (next != singles.end() && next->begin == input) {
      std::ranges::copy(next++->outputs, std::back_inserter(sparsity.indices));
    }
    sparsity.end_row();
  }
  return sparsity;
}

}  // namespace

std::optional<PatternSearch::Found> PatternSearch::run() const {
  Found found;
  std::vector<InputGroup> groups = {
      {.begin = 0, .end = tensor_starts.back(), .outputs = Indices(outputs)}};
  std::iota(groups[0].outputs.begin(), groups[0].outputs.end(), 0);
  for (int64_t probes = 0;;) {
    if (sets_aside_dense_outputs) {
      set_aside_dense(groups, outputs, found.dense_outputs);
    }
    std::vector<InputGroup> parts;
    std::vector<IndexSpan> open(groups.size());
    int64_t entries = 0;
    for (size_t i = 0; i < groups.size(); ++i) {
      entries += std::ssize(groups[i].outputs);
      if (groups[i].end - groups[i].begin > 1) {
        open[i] = groups[i].outputs;
      } else {
        parts.push_back(std::move(groups[i]));
      }
    }
    const std::vector<Indices> colours = disjoint_colours(open, outputs);
    probes += kParts * std::ssize(colours);
    if (probes > most_probes || entries > most_entries) {
      return std::nullopt;
    }
    for (const Indices& colour : colours) {
      for (int64_t part = 0; part < kParts; ++part) {
        probe_parts(*this, groups, colour, part, parts);
      }
    }
    groups = std::move(parts);
    // On a grid, the natural order needs the fewest colours.
    std::ranges::sort(groups, {}, &InputGroup::begin);
    if (colours.empty()) {
      found.outputs = sparsity_of(groups, tensor_starts.back(), outputs);
      return found;
    }
  }
}

}  // namespace torchqn::detail
