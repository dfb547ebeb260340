#pragma once

#include <torchqn/detail/option_table.h>

#include <functional>
#include <map>
#include <string>
#include <vector>

#include "vectors/flat_parameters.h"
#include "vectors/state_archive.h"

namespace torchqn::detail {

using Fields = std::map<std::string, c10::IValue>;

/// Saved state, as docs/reference/saved_state.md describes it, apart from the options.
struct Snapshot {
  Fields shared;
  /// One for each listed tensor; empty for those that are not trained.
  std::vector<Fields> parameters;
};

inline Fields fields_of(const OptionTable& options) {
  Fields fields;
  for (const Option& option : options.table()) {
    fields[option.name] = option.value;
  }
  return fields;
}

using Transfer = std::function<void(StateArchive&)>;

enum class Extent : std::uint8_t {
  Padded,  ///< Zeros stand in for the slots that are not filled yet.
  Filled,
  Names,  ///< The tensors have no data.
};

/// With replicated parameters on several ranks, all must call this together, unless for the names.
Snapshot write_snapshot(const char* optimizer, const Layout& layout, FlatParameters& parameters,
                        const Transfer& transfer, Extent extent);

/// Throws if the snapshot was saved by another class or in an unknown format.
void check_origin(const Fields& shared, const char* optimizer);

/// The tensors that were trained by gradients set by hand, and still lack requires_grad.
TensorSet hand_set_in(const Snapshot& snapshot, const std::vector<Listed>& listed);

/// Throws at the first field that is missing or wrong.
void read_snapshot(const Snapshot& snapshot, const Layout& layout, FlatParameters& parameters,
                   const Transfer& transfer);

}  // namespace torchqn::detail
