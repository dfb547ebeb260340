#include "residuals/jacobian/linear_layers.h"

#include <c10/util/accumulate.h>
#include <torch/csrc/autograd/generated/Functions.h>

namespace torchqn::detail {
namespace {

namespace generated = torch::autograd::generated;

/// Looks at the inputs of one node, and takes those that are uses out of `edges`.
class UseFinder {
 public:
  UseFinder(const Leaves& leaves, const Edge& output, std::vector<LayerUse>& uses)
      : edges(output.function->next_edges()), leaves_(leaves), output_(output), uses_(uses) {}

  /// For the product left @ right, whose edges start at `first`. An operand is saved only if the
  /// other needs a gradient.
  void add_product(size_t first, const torch::autograd::SavedVariable& left,
                   const torch::autograd::SavedVariable& right, double factor) {
    for (const bool is_left : {true, false}) {
      Edge& edge = edges[first + (is_left ? 0 : 1)];
      Edge source = edge;
      bool is_transposed = false;
      for (; is_transposition(source); is_transposed = !is_transposed) {
        source = Edge(source.function->next_edge(0));
      }
      if (const auto parameter = real_parameter_at(source);
          parameter && shape(*parameter).size() == 2) {
        uses_.push_back({.parameter = *parameter,
                         .output = output_,
                         .input = is_left ? right.unpack().detach().t() : left.unpack().detach(),
                         .factor = factor,
                         .has_samples_in_columns = is_left,
                         .has_inputs_first = is_left == is_transposed});
        edge = Edge();
      }
    }
  }

  /// For a term that may be a bias, which is added to each row.
  void add_term(size_t index, double factor) {
    const auto parameter = real_parameter_at(edges[index]);
    const auto& metadata = output_.function->input_metadata(0);
    if (!parameter || metadata.is_nested_tensor()) {
      return;
    }
    const auto sizes = C10_AS_INTARRAYREF_SLOW(metadata.shape_as_dim_vector());
    const int64_t size = leaves_.layout().parameters()[*parameter].size;
    if (sizes.size() >= 2 && size > 0 && size == sizes.back() && shape(*parameter).size() == 1) {
      const Tensor one = at::ones({1, 1}, leaves_.layout().space().wide_options());
      uses_.push_back({.parameter = *parameter,
                       .output = output_,
                       .input = one.expand({c10::multiply_integers(sizes) / size, 1}),
                       .factor = factor});
      edges[index] = Edge();
    }
  }

  std::vector<Edge> edges;

 private:
  /// A permutation that changes nothing is taken for one too, and then fails the Jacobian's check.
  static bool is_transposition(const Edge& edge) {
    const auto* node = edge.function.get();
    return dynamic_cast<const generated::TBackward0*>(node) != nullptr ||
           dynamic_cast<const generated::TransposeBackward0*>(node) != nullptr ||
           dynamic_cast<const generated::PermuteBackward0*>(node) != nullptr;
  }

  [[nodiscard]] const std::vector<int64_t>& shape(size_t parameter) const {
    return leaves_.layout().parameters()[parameter].shape;
  }

  [[nodiscard]] std::optional<size_t> real_parameter_at(const Edge& edge) const {
    const auto parameter = leaves_.parameter_at(edge);
    const at::ScalarType dtype =
        output_.function->input_metadata(0).options().dtype().toScalarType();
    const bool is_plain = parameter && (dtype == at::kFloat || dtype == at::kDouble);
    return is_plain ? parameter : std::nullopt;
  }

  const Leaves& leaves_;
  const Edge& output_;
  std::vector<LayerUse>& uses_;
};

}  // namespace

Tensor LayerUse::by_rows(const Tensor& gradient) const {
  return has_samples_in_columns ? gradient.t() : gradient.reshape({-1, gradient.size(-1)});
}

std::vector<LayerUse> find_layer_uses(const Tensor& residual, const Leaves& leaves,
                                      std::vector<bool>& has_other_uses) {
  std::vector<LayerUse> uses;
  walk_graph(residual, [&](const Edge& edge) {
    if (const auto parameter = leaves.parameter_at(edge)) {
      has_other_uses[*parameter] = true;
    }
    UseFinder finder(leaves, edge, uses);
    const auto* node = edge.function.get();
    if (const auto* product = dynamic_cast<const generated::MmBackward0*>(node)) {
      finder.add_product(0, product->self_, product->mat2_, 1);
    } else if (const auto* layer = dynamic_cast<const generated::AddmmBackward0*>(node);
               layer != nullptr && !layer->alpha.isComplex() && !layer->beta.isComplex()) {
      finder.add_term(0, layer->beta.toDouble());
      finder.add_product(1, layer->mat1_, layer->mat2_, layer->alpha.toDouble());
    } else if (const auto* sum = dynamic_cast<const generated::AddBackward0*>(node);
               sum != nullptr && !sum->alpha.isComplex()) {
      finder.add_term(0, 1);
      finder.add_term(1, sum->alpha.toDouble());
    }
    return finder.edges;
  });
  std::erase_if(uses, [](const LayerUse& use) { return use.input.numel() == 0; });
  return uses;
}

}  // namespace torchqn::detail
