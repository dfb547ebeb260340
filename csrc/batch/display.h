// What a batch tells its user.
#pragma once

#include <torchqn/report.h>

#include <span>
#include <string>
#include <vector>

namespace torchqn::detail::batch {

/// A line for each status that occurs, with its count and what to do about it.
TORCHQN_API std::string summary(std::span<const Status> statuses);

std::string partly_flat_warning(const std::vector<int64_t>& rows);
std::string plateau_warning(const std::vector<int64_t>& rows);

}  // namespace torchqn::detail::batch
