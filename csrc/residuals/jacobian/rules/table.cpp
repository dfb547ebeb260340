#include <array>

#include "residuals/jacobian/rules/rules.h"

namespace torchqn::detail {
namespace {

// clang-format off
// NOLINTBEGIN(modernize-use-designated-initializers)
constexpr auto kRules = std::to_array<TableEntry>({
    {"MmBackward0", uses_of_mm},
    {"AddmmBackward0", uses_of_addmm},
    {"BmmBackward0", uses_of_bmm},
    {"BaddbmmBackward0", uses_of_baddbmm},
    {"MvBackward0", uses_of_mv},
    {"AddmvBackward0", uses_of_addmv},
    {"DotBackward0", uses_of_dot},
    {"ExpandBackward0", uses_of_expand, MakesRows::IfLarger},
    {"RepeatBackward0", uses_of_expand, MakesRows::IfLarger},
    {"PreluKernelBackwardBackward0", uses_of_prelu_derivative},
    {"EmbeddingBackward0", uses_of_embedding, MakesRows::Always},
    {"IndexBackward0", uses_of_index, MakesRows::IfLookedUp},
    {"IndexSelectBackward0", uses_of_index_select, MakesRows::IfLookedUp},
    {"ConvolutionBackward0", uses_of_convolution},
    {"ConvolutionBackwardBackward0", uses_of_convolution_derivative},
    {"NativeLayerNormBackward0", uses_of_layer_norm},
    {"NativeLayerNormBackwardBackward0", uses_of_layer_norm_derivative},
    {"FusedRmsNormBackward0", uses_of_rms_norm},
    {"NativeGroupNormBackward0", uses_of_group_norm},
    {"NativeBatchNormBackward0", uses_of_batch_norm},
    {"CudnnBatchNormBackward0", uses_of_cudnn_batch_norm},
    {"NativeBatchNormBackwardBackward0", uses_of_batch_norm_derivative},
    {"ThnnFusedLstmCellBackward0", uses_of_lstm_cell},
    {"ThnnFusedGruCellBackward0", uses_of_gru_cell},
});
// NOLINTEND(modernize-use-designated-initializers)
// clang-format on

}  // namespace

const TableEntry* rule_for(const Node& node) {
  const auto* found = std::ranges::find(kRules, node.name(), &TableEntry::node_name);
  return found == kRules.end() ? nullptr : found;
}

}  // namespace torchqn::detail
