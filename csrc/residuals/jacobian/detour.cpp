#include "residuals/jacobian/detour.h"

#include <array>
#include <cmath>

namespace torchqn::detail {
namespace {

struct Wording {
  /// A part of the node's name.
  std::string_view node;
  std::string_view operation;
  std::string_view advice;
  bool may_mix_points = false;
};

// clang-format off
// NOLINTBEGIN(modernize-use-designated-initializers)
constexpr auto kOperations = std::to_array<Wording>({
    {"CompiledFunction", "a compiled model", "Call the model without torch.compile"},
    {"DifferentiableGraph", "a part that TorchScript has fused", "Call the model without TorchScript, or under torch.jit.optimized_execution(False)"},
    {"MkldnnRnn", "a recurrent layer that oneDNN has fused", "Set torch.backends.mkldnn.enabled = False"},
    {"Rnn", "a recurrent layer that cuDNN has fused", "Set torch.backends.cudnn.enabled = False"},
    {"ThnnFused", "a fused recurrent cell", "Write its gates with Linear layers"},
    {"EmbeddingBag", "an EmbeddingBag", "Use an Embedding and a sum"},
    {"Trilinear", "a bilinear layer", "Write it as two matrix products"},
    {"BatchNorm", "batch normalisation", "Use LayerNorm or GroupNorm, or put the model in eval mode", true},
    {"Attention", "attention", "Have fewer residuals depend on each sequence", true},
    {"Fft", "a Fourier transform", "Have fewer residuals depend on each sample", true},
    {"Cumsum", "a cumulative sum", "Compare differences instead", true},
    {"Convolution", "a convolution", "Have fewer residuals depend on each image", true},
    {"Softmax", "a softmax, as in attention", "Have fewer residuals depend on each sequence", true},
    {"Mean", "a mean over the points", "Make the mean a term of its own, or detach it", true},
});
// NOLINTEND(modernize-use-designated-initializers)
// clang-format on

const Wording* wording_of(const std::string& node_name) {
  const auto* found = std::ranges::find_if(kOperations, [&](const Wording& own) {
    return node_name.find(own.node) != std::string::npos;
  });
  return found == kOperations.end() ? nullptr : found;
}

std::string cause_of(const Detour& detour) {
  const Wording* known = wording_of(detour.node_name);
  if (detour.mixes_points) {
    return c10::str(
        "each of its rows serves many residuals",
        known == nullptr
            ? ", as in an operator network or a long rollout. Have fewer residuals depend on each"
            : c10::str(", probably through ", known->operation, ". ", known->advice));
  }
  if (known != nullptr && !known->may_mix_points) {
    return c10::str("it is inside ", known->operation, ". ", known->advice);
  }
  if (detour.node_name.empty()) {
    return "the residuals are not computed from rows of data, one for each point. Compute them for "
           "all points at once";
  }
  const std::string kind = detour.node_name.substr(0, detour.node_name.rfind("Backward"));
  return c10::str(
      "it enters ",
      detour.node_name.ends_with("Backward") ? "the custom autograd function " : "the operation ",
      kind,
      ", for which there is no fast way. Write that with matrix products and pointwise operations");
}

std::string description_of(const Layout& layout, size_t index) {
  const Parameter& parameter = layout.parameters()[index];
  const std::string& name = layout.listed()[parameter.position].name;
  return name.empty() ? c10::str("the parameter of shape ", parameter.tensor.sizes(), " (number ",
                                 parameter.position,
                                 " in the optimizer's list, which has names if you pass "
                                 "model.named_parameters())")
                      : c10::str("the parameter '", name, "' of shape ", parameter.tensor.sizes());
}

std::string warning_of_products(const Detour& detour, const Layout& layout) {
  return c10::str(
      "torchqn: the steps come from products with the Jacobian alone, and gain less than they "
      "would from its rows. ",
      detour.to_rows == Detour::Obstacle::Memory
          ? "Those do not fit in max_dense_bytes. Raise that or use fewer points"
          : c10::str("Those by ", description_of(layout, detour.parameter),
                     " would take hundreds of backward passes, because ", cause_of(detour)),
      ", or pass solver='low_rank' to go on without this warning (docs/how_to/large_problems.md).");
}

}  // namespace

std::string node_that_mixes_points(const Graph& graph) {
  const Wording* first = nullptr;
  std::string found;
  for (const Edge& edge : graph.nodes()) {
    const std::string name = edge.function->name();
    if (const Wording* own = wording_of(name);
        own != nullptr && own->may_mix_points && (first == nullptr || own < first)) {
      first = own;
      found = name;
    }
  }
  return found;
}

std::string name_of_obstacle(const std::optional<Edge>& obstacle, const Graph& graph) {
  const auto custom =
      std::ranges::find_if(graph.nodes(), [](const Edge& own) { return is_custom(*own.function); });
  if (obstacle) {
    return obstacle->function->name();
  }
  return custom == graph.nodes().end() ? std::string() : custom->function->name();
}

std::optional<std::string> warning_of(const Detour& detour, const Layout& layout, int64_t rows,
                                      int64_t columns) {
  if (detour.to_rows != Detour::Obstacle::None) {
    return warning_of_products(detour, layout);
  }
  // No clock is read, so that the same program always warns or never does. A node's overhead is
  // worth about this many of its elements, and a batch of passes pays it only once. An element of a
  // pass takes about as long as this many operations of a matrix product. On one core, the cost
  // that follows was within a factor of two of the true one for six kinds of slow layer.
  constexpr double kElementsOfNode = 2000;
  constexpr double kOperationsOfElement = 50;
  // An iteration of a plain network costs ten to twenty gradients.
  constexpr double kLeastGradients = 30;
  const double work =
      detour.graph_size *
      static_cast<double>(detour.general_passes + (kWorkOfFastPass * detour.fast_passes));
  const double gradients = work / (detour.graph_size + (kElementsOfNode * detour.graph_nodes)) / 2;
  const double of_matrix = static_cast<double>(rows) * static_cast<double>(columns) *
                           static_cast<double>(std::min(rows, columns));
  if (gradients < kLeastGradients || kOperationsOfElement * work < of_matrix / 4) {
    return std::nullopt;
  }
  return c10::str("torchqn: the Jacobian by ", description_of(layout, detour.parameter),
                  " is slow. It takes ", detour.general_passes + detour.fast_passes,
                  " backward passes in each iteration, at a cost of about ",
                  std::lround(gradients / 10) * 10, " gradients, because ", cause_of(detour),
                  ", or use SSBroyden. jacobian_methods() shows the way for each parameter "
                  "(docs/how_to/least_squares.md).");
}

}  // namespace torchqn::detail
