#pragma once

#include <torchqn/options.h>

#include <optional>
#include <vector>

#include "objective/closure.h"

namespace torchqn::detail {

/// The user's groups as they are at one call. It refers to their options, and must not outlive
/// them.
struct Groups {
  /// Takes in a group.
  void add(at::TensorList tensors, const OptionTable& group_options) {
    if (!tensors.empty() && !has_tensors()) {
      lead = options.size();
    }
    for (const Tensor& tensor : tensors) {
      listed.push_back({.tensor = tensor, .group = options.size(), .shard = std::nullopt});
    }
    options.push_back(&group_options);
  }

  [[nodiscard]] bool has_tensors() const { return !listed.empty(); }
  /// The options that hold for all groups: those of the first with any tensor.
  [[nodiscard]] const OptionTable& common() const { return *options.at(lead); }

  std::vector<Listed> listed;
  std::vector<const OptionTable*> options;
  size_t lead = 0;
  /// False on a rank whose shards are copies of another rank's.
  bool counts = true;
  Hooks hooks;
};

/// Throws if two groups differ in an option that they must share.
void check_groups(const Groups& groups);

/// One option's value for each group. A group with no tensors takes the common value.
std::vector<c10::IValue> values_by_group(const Groups& groups, std::string_view name);

/// A number that changes with any option other than the limits on one step's length.
int64_t options_digest(const Groups& groups);

/// Throws on every rank unless all have the same optimizer, options and parameter shapes. Returns
/// whether any rank has a callback.
bool check_ranks(const Groups& groups, const Layout& layout);

}  // namespace torchqn::detail
