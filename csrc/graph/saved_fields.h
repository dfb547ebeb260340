// What a node has saved for its backward, such as the operands of a matrix product.
//
// torch generates a class for each operation, and promises nothing about their names or fields. So
// they are named only through TORCHQN_SAVED, which compiles whether they exist or not. If one has
// gone, reading it throws UnknownNode, and the caller treats the node as one that it has no rule
// for.
#pragma once

#include "graph/giving_way.h"
#include "graph/graph.h"

#if __has_include(<torch/csrc/autograd/generated/Functions.h>)
#include <torch/csrc/autograd/generated/Functions.h>
#endif

namespace torch::autograd::generated {}

namespace torchqn::detail {

// With this, `struct MmBackward0` is torch's class if it has one, and otherwise an incomplete type.
using namespace torch::autograd::generated;

struct UnknownNode : NotApplicable {};

inline c10::IValue value_of_field(const auto& field, const Edge& edge) {
  if constexpr (requires { field.unpack(edge.function); }) {
    return field.unpack(edge.function);
  } else if constexpr (requires { field.expect_int(); }) {
    return field.expect_int();
  } else if constexpr (requires { field.list; }) {
    return value_of_field(field.list, edge);
  } else if constexpr (requires { field.has_value(); }) {
    return field.has_value() ? value_of_field(*field, edge) : c10::IValue();
  } else if constexpr (requires { field.begin(); }) {
    std::vector<c10::IValue> items;
    items.reserve(field.size());
    for (const auto& item : field) {
      items.push_back(value_of_field(item, edge));
    }
    return c10::ivalue::Tuple::create(std::move(items));
  } else {
    return field;
  }
}

template <class Saved, class Field>
c10::IValue read_field(const Edge& edge, const Field& field) {
  if constexpr (requires(const Saved& node) { field(node); }) {
    if (const auto* node = dynamic_cast<const Saved*>(edge.function.get())) {
      return value_of_field(field(*node), edge);
    }
  }
  throw UnknownNode();
}

/// The integers of a field that is a list. A list that is absent has none.
inline std::vector<int64_t> integers_of(const c10::IValue& field) {
  std::vector<int64_t> integers;
  if (!field.isNone()) {
    std::ranges::transform(field.toTupleRef().elements(), std::back_inserter(integers),
                           [](const c10::IValue& item) { return item.toInt(); });
  }
  return integers;
}

}  // namespace torchqn::detail

/// A field of the node at `edge`, as an IValue: TORCHQN_SAVED(struct MmBackward0, edge, mat2_).
#define TORCHQN_SAVED(Saved, edge, field) \
  ::torchqn::detail::read_field<Saved>(   \
      edge, [](const auto& node) -> decltype((node.field)) { return node.field; })
