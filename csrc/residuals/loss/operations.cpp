#include "residuals/loss/operations.h"

#include <ATen/core/dispatch/Dispatcher.h>

#include <unordered_set>

namespace torchqn::detail {
namespace {

/// Without underscores or capitals, in which the names of nodes and of operators differ.
std::string plain_name(std::string name) {
  std::erase(name, '_');
  std::ranges::transform(name, name.begin(), [](unsigned char c) { return std::tolower(c); });
  return name;
}

bool is_pointwise(const Node& node) {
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
  return is_one_of(node, {"LogSigmoid", "Softplus", "Elu", "Gelu", "SpecialLogNdtr"}) ||
         (!is_custom(node) && tagged.contains(plain_name(kind_of(node))));
}

bool picks_or_adds_entries(const Node& node) {
  return is_one_of(node, {"Add",        "Sub",       "Rsub",        "Neg",        "Sum",
                          "Nansum",     "Mean",      "View",        "UnsafeView", "ReshapeAlias",
                          "Squeeze",    "Unsqueeze", "Expand",      "Permute",    "Transpose",
                          "T",          "Alias",     "Clone",       "ToCopy",     "Select",
                          "Slice",      "Index",     "IndexSelect", "Gather",     "MaskedSelect",
                          "MaskedFill", "NllLoss",   "NllLoss2D",   "Stack",      "Cat"});
}

bool multiplies(const Node& node) { return is_one_of(node, {"Mul", "Dot", "Mv", "Mm", "Bmm"}); }

}  // namespace

bool is_linear(const Node& node) {
  if (picks_or_adds_entries(node) || is_one_of(node, {"Unbind", "Split", "SplitWithSizes",
                                                      "Diagonal", "Trace", "Flip", "Cumsum"})) {
    return true;
  }
  const Edge operand = only_operand(node);
  return operand.is_valid() &&
         (multiplies(node) || (is_one_of(node, {"Div"}) && operand == node.next_edge(0)) ||
          is_one_of(node, {"Where", "Clamp", "ClampMin", "ClampMax", "LinalgSolveEx",
                           "LinalgSolveTriangular", "LinalgLuSolve", "CholeskySolve"}));
}

bool has_kink(const Node& node) {
  return is_one_of(node, {"Abs", "Relu", "LeakyRelu", "Hardtanh", "Where", "Clamp", "ClampMin",
                          "ClampMax", "Maximum", "Minimum"});
}

bool is_entrywise(const Node& node) {
  return is_pointwise(node) ||
         is_one_of(node, {"Rsub", "Alias", "Clone", "ToCopy", "MaskedFill", "Where",
                          "BinaryCrossEntropy", "BinaryCrossEntropyWithLogits", "SoftMarginLoss"});
}

bool is_reshape(const Node& node) {
  return is_one_of(node, {"View", "UnsafeView", "ReshapeAlias", "Squeeze", "Unsqueeze"});
}

bool is_local(const Node& node) {
  return picks_or_adds_entries(node) || is_entrywise(node) ||
         is_one_of(node, {"Softmax", "LogSoftmax", "Logsumexp"});
}

bool is_product(const Node& node) {
  return multiplies(node) && std::ranges::all_of(node.next_edges(), &Edge::is_valid);
}

}  // namespace torchqn::detail
