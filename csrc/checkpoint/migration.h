// What a file of an earlier format lacks, and what stands in for it.
#pragma once

#include "checkpoint/snapshot.h"

namespace torchqn::detail {

/// A change of any field's name, shape or meaning needs a new version, its part in the
/// migration, and a saved file in the tests.
constexpr int64_t kFormatVersion = 5;

/// Whether a state is older than a field that has no fixed value to stand in for it.
bool predates(const Fields& shared, const std::string& name);

/// Takes the shared fields as they were saved, once `check_origin` has passed them.
void migrate_shared(Fields& shared);
/// The options that the groups of such a state lack, with the values that it was run under.
Fields options_since(const Fields& shared);

}  // namespace torchqn::detail
