#pragma once

/// Marks what the shared library exports. Whatever is in `torchqn::detail` may change.
#define TORCHQN_API __attribute__((visibility("default")))
