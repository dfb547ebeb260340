#include "residuals/loss/normalization.h"

#include <set>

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

/// The size of the one number by which a node multiplies, or 1. Of a batch's rows, the first stands
/// for all.
double factor_at(const Edge& edge, int64_t problems) try {
  const Node& node = *edge.function;
  const std::string name = is(node, Kind::Linear) ? node.name() : "";
  c10::IValue number;
  if (name == "MulBackward0") {
    number = node.next_edge(0).is_valid() ? TORCHQN_SAVED(struct MulBackward0, edge, other_)
                                          : TORCHQN_SAVED(struct MulBackward0, edge, self_);
  } else if (name == "MulBackward1") {
    number = TORCHQN_SAVED(struct MulBackward1, edge, other);
  } else if (name == "DivBackward0") {
    number = TORCHQN_SAVED(struct DivBackward0, edge, other_);
  } else if (name == "DivBackward1") {
    number = TORCHQN_SAVED(struct DivBackward1, edge, other);
  }
  if (number.isNone() ||
      (number.isTensor() && number.toTensor().numel() != 1 &&
       (number.toTensor().numel() != problems || number.toTensor().size(0) != problems))) {
    return 1;
  }
  const double size =
      std::abs((number.isTensor() ? number.toTensor().flatten()[0].item() : number.toScalar())
                   .toComplexDouble());
  return is_operation(node, "Div") ? 1 / size : size;
} catch (const UnknownNode&) {
  return 1;
}

/// What lies between the loss and one of its tensors.
struct Path {
  /// A factor of one over the number of a tensor's entries, or of its rows, may make a mean.
  void match_counts(const Edge& edge, int64_t problems) {
    const std::vector<int64_t> shape = shape_at(edge);
    for (const int64_t size :
         {size_at(edge) / problems, problems == 1 && !shape.empty() ? shape[0] : 1}) {
      const auto found = std::ranges::find_if(factors, [&](double own) {
        return std::abs((own * static_cast<double>(size)) - 1) < 1e-6;
      });
      // A half beside two parameters is no mean.
      if (size > 4 && found != factors.end()) {
        factors.erase(found);
        count *= static_cast<double>(size);
        is_uncertain = true;
      }
    }
  }

  double count = 1;
  std::vector<double> factors;
  bool is_uncertain = false;
};

}  // namespace

double count_at(const Edge& edge) try {
  const Node& node = *edge.function;
  const std::string name = node.name();
  if (is_operation(node, "Mean")) {
    return static_cast<double>(size_at(node.next_edge(0))) / static_cast<double>(size_at(edge));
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

Normalization normalization_of(const Tensor& loss) {
  const int64_t problems = loss.numel();
  Normalization found;
  std::set<double> counts;
  std::unordered_map<const Node*, Path> paths;
  bool is_whole = true;
  walk_graph({edge_of(loss)}, [&](const Edge& edge) {
    const Node& node = *edge.function;
    const Edge operand = only_operand(node);
    Path path = paths[&node];
    const double count = count_at(edge);
    const double factor = factor_at(edge, problems);
    path.count *= count;
    found.whole_factor *= is_whole ? factor / count : 1;
    if (factor != 1) {
      path.factors.push_back(factor);
    }
    path.match_counts(operand.is_valid() ? operand : edge, problems);
    found.has_offset |= operand.is_valid() && is(node, Kind::Addition);
    is_whole &= operand.is_valid();
    if (is(node, Kind::Linear)) {
      for (const Edge& own : node.next_edges()) {
        paths.try_emplace(own.function.get(), path);
      }
    } else if (node.num_outputs() > 0) {
      counts.insert(path.count);
      found.is_uncertain |= path.is_uncertain;
      found.has_other_factor |= !path.factors.empty();
    }
    return is(node, Kind::Linear);
  });
  found.is_uncertain |= counts.size() > 1;
  // No one factor turns means over different numbers into sums.
  counts.erase(1);
  found.count = counts.size() == 1 ? *counts.begin() : 1;
  found.has_other_factor |= counts.size() > 1;
  return found;
}

}  // namespace torchqn::detail
