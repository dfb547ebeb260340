#include "residuals/loss/normalization.h"

#include "graph/saved_fields.h"

namespace torchqn::detail {
namespace {

bool is_mean(const c10::IValue& reduction) { return reduction.toInt() == at::Reduction::Mean; }

template <class Loss>
double count_of_entries(const Edge& edge) {
  return is_mean(TORCHQN_SAVED(Loss, edge, reduction))
             ? static_cast<double>(TORCHQN_SAVED(Loss, edge, self_).toTensor().numel())
             : 1;
}

template <class Loss>
double count_of_weights(const Edge& edge) {
  return is_mean(TORCHQN_SAVED(Loss, edge, reduction))
             ? TORCHQN_SAVED(Loss, edge, total_weight_).toTensor().template item<double>()
             : 1;
}

/// A sum that is divided by the number of its entries, or of its rows, is a mean.
double count_of_quotient(const Edge& edge, const c10::IValue& divisor, int64_t problems) {
  Edge summed = edge;
  while (summed.is_valid() && size_at(summed) == problems) {
    summed = only_operand(*summed.function);
  }
  if (!summed.is_valid() || size_at(edge) != problems ||
      (divisor.isTensor() && divisor.toTensor().numel() != 1)) {
    return 1;
  }
  const double value =
      divisor.isTensor() ? divisor.toTensor().item<double>() : divisor.toScalar().toDouble();
  const auto is_value = [&](int64_t count) { return static_cast<double>(count) == value; };
  return is_value(size_at(summed) / problems) || (problems == 1 && is_value(shape_at(summed)[0]))
             ? value
             : 1;
}

/// What a node averages over, or 1.
double count_at(const Edge& edge, int64_t problems) try {
  const Node& node = *edge.function;
  const std::string name = node.name();
  if (is_operation(node, "Mean")) {
    return static_cast<double>(size_at(node.next_edge(0))) / static_cast<double>(size_at(edge));
  }
  if (name == "DivBackward0" && is(node, Kind::Linear)) {
    return count_of_quotient(edge, TORCHQN_SAVED(struct DivBackward0, edge, other_), problems);
  }
  if (name == "DivBackward1") {
    return count_of_quotient(edge, TORCHQN_SAVED(struct DivBackward1, edge, other), problems);
  }
  static const std::unordered_map<std::string, double (*)(const Edge&)> losses = {
      {"MseLossBackward0", count_of_entries<struct MseLossBackward0>},
      {"SoftMarginLossBackward0", count_of_entries<struct SoftMarginLossBackward0>},
      {"BinaryCrossEntropyBackward0", count_of_entries<struct BinaryCrossEntropyBackward0>},
      {"BinaryCrossEntropyWithLogitsBackward0",
       count_of_entries<struct BinaryCrossEntropyWithLogitsBackward0>},
      {"NllLossBackward0", count_of_weights<struct NllLossBackward0>},
      {"NllLoss2DBackward0", count_of_weights<struct NllLoss2DBackward0>}};
  const auto found = losses.find(name);
  return found == losses.end() ? 1 : found->second(edge);
} catch (const UnknownNode&) {
  return 1;
}

}  // namespace

Normalization normalization_of(const Tensor& loss) {
  Normalization found;
  bool is_whole = true;
  walk_graph({edge_of(loss)}, [&](const Edge& edge) {
    const Node& node = *edge.function;
    const double count = count_at(edge, loss.numel());
    found.count *= is_whole ? count : 1;
    found.has_partial_mean |= !is_whole && count != 1;
    const bool has_one_operand = only_operand(node).is_valid();
    const bool adds_constant = has_one_operand && is(node, Kind::Addition);
    found.has_offset |= adds_constant;
    found.has_constants |= adds_constant && size_at(edge) > loss.numel();
    is_whole &= has_one_operand;
    return is(node, Kind::Linear);
  });
  return found;
}

}  // namespace torchqn::detail
