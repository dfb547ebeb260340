#include "graph/node_kinds.h"

#include <ATen/core/dispatch/Dispatcher.h>

#include <algorithm>
#include <unordered_set>

namespace torchqn::detail {
namespace {

constexpr uint32_t bits(auto... kinds) { return ((1U << static_cast<uint32_t>(kinds)) | ...); }

struct OperationGroup {
  /// Each has a space on both sides.
  std::string_view operations;
  uint32_t kinds;
};

/// It is linear if just one operand has a gradient.
constexpr uint32_t kLinearInOne = 1U << 31U;

// clang-format off
// NOLINTBEGIN(modernize-use-designated-initializers)
constexpr auto kOperationGroups = [] {
  using enum Kind;
  constexpr uint32_t kView = bits(View, Selection, Linear, Local);
  return std::to_array<OperationGroup>({
      {" View UnsafeView ReshapeAlias Squeeze Unsqueeze ", kView | bits(Reshape)},
      {" Alias Clone ToCopy ", kView | bits(Entrywise)},
      {" Permute Transpose T Expand ", kView},
      {" Select Slice ", bits(Selection, Linear, Local)},
      {" Unbind Split SplitWithSizes ", bits(Selection, Linear)},
      {" Index IndexSelect Gather MaskedSelect ", bits(Lookup, Linear, Local)},
      {" Cat Stack ", bits(Join, Linear, Local)},
      {" Add Sub Rsub ", bits(Addition, Linear, Entrywise)},
      {" Neg MaskedFill ", bits(Linear, Entrywise)},
      {" Sum Nansum Mean NllLoss NllLoss2D ", bits(Linear, Local)},
      {" Diagonal DiagEmbed Trace Tril Triu Flip Roll Repeat ConstantPadNd Cumsum ", bits(Linear)},
      {" Mul Dot Mv Mm Bmm ", bits(Product) | kLinearInOne},
      {" Div LinalgSolveEx LinalgSolveTriangular LinalgLuSolve CholeskySolve ", kLinearInOne},
      {" Where Clamp ClampMin ClampMax ", bits(Kink, Entrywise) | kLinearInOne},
      {" Abs Relu LeakyRelu Hardtanh Maximum Minimum ", bits(Kink)},
      {" Softmax LogSoftmax Logsumexp ", bits(Local)},
      // torch tags all other entrywise operations as pointwise.
      {" LogSigmoid Softplus Elu Gelu SpecialLogNdtr ", bits(Entrywise)},
      {" BinaryCrossEntropy BinaryCrossEntropyWithLogits SoftMarginLoss ", bits(Entrywise)},
  });
}();
// NOLINTEND(modernize-use-designated-initializers)
// clang-format on

/// Without underscores or capitals, in which the names of nodes and of operators differ.
std::string plain_name(std::string name) {
  std::erase(name, '_');
  std::ranges::transform(name, name.begin(), [](unsigned char c) { return std::tolower(c); });
  return name;
}

bool is_tagged_pointwise(const std::string& operation) {
  static const std::unordered_set<std::string> tagged = [] {
    constexpr std::string_view kPrefix = "aten::";
    std::unordered_set<std::string> names;
    c10::Dispatcher& dispatcher = c10::Dispatcher::singleton();
    for (const c10::OperatorName& name : dispatcher.getAllOpNames()) {
      const auto handle = dispatcher.findSchema(name);
      if (name.name.starts_with(kPrefix) && handle && handle->hasTag(at::Tag::pointwise)) {
        names.insert(plain_name(name.name.substr(kPrefix.size())));
      }
    }
    return names;
  }();
  return tagged.contains(plain_name(operation));
}

/// What holds for all nodes of one C++ class. Python's functions share a class, and are all custom.
struct NodeClass {
  explicit NodeClass(const Node& node)
      // torch numbers its own, as in MulBackward0.
      : is_custom(node.name().ends_with("Backward") ||
                  node.name().find("CppNode") != std::string::npos),
        operation(is_custom ? "" : operation_of(node)) {
    for (const OperationGroup& group : kOperationGroups) {
      const bool is_listed = group.operations.find(" " + operation + " ") != std::string::npos;
      kinds |= is_listed ? group.kinds : 0;
    }
    if ((kinds & bits(Kind::Entrywise)) != 0 || is_tagged_pointwise(operation)) {
      kinds |= bits(Kind::Entrywise, Kind::Local);
    }
  }

  bool is_custom;
  std::string operation;
  uint32_t kinds = 0;
};

/// A node builds its name anew for each call, which would be most of the cost of a walk.
const NodeClass& class_of(const Node& node) {
  thread_local std::unordered_map<const std::type_info*, NodeClass> classes;
  return classes.try_emplace(&typeid(node), node).first->second;
}

}  // namespace

bool is(const Node& node, Kind kind) {
  const uint32_t kinds = class_of(node).kinds;
  if (kind == Kind::Linear && (kinds & kLinearInOne) != 0) {
    // A quotient is a multiple only of its numerator.
    return only_operand(node).is_valid() &&
           (!is_operation(node, "Div") || node.next_edge(0).is_valid());
  }
  return (kinds & bits(kind)) != 0;
}

std::string operation_of(const Node& node) {
  const std::string name = node.name();
  return name.substr(0, name.rfind("Backward"));
}

bool is_operation(const Node& node, std::string_view operation) {
  return class_of(node).operation == operation;
}

bool is_custom(const Node& node) { return class_of(node).is_custom; }

Edge only_operand(const Node& node) {
  const auto& edges = node.next_edges();
  return std::ranges::count_if(edges, &Edge::is_valid) == 1
             ? *std::ranges::find_if(edges, &Edge::is_valid)
             : Edge();
}

}  // namespace torchqn::detail
