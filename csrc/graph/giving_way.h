// A fast way to a derivative may fail on a graph that a plainer way can handle. It then gives way,
// and any error that is the graph's own comes again. But an exception of the user's, or Ctrl-C, may
// come only once, and must arrive.
#pragma once

#include <torchqn/api.h>

#include <exception>

namespace torchqn::detail {

/// Thrown by a fast way that finds that it does not apply.
struct NotApplicable : std::exception {};

/// For a handler of a fast way's exception. It returns if that is an error of the kind that torch
/// raises, and throws any other again.
void give_way(const std::exception& error);

/// Lets the Python binding say which of Python's exceptions are of that kind, and clear them.
using ForeignErrorTest = bool (*)(const std::exception&);
TORCHQN_API void set_foreign_error_test(ForeignErrorTest test);

}  // namespace torchqn::detail
