// Rows that are looked up in a table: an embedding, or `table[indices]`. Each index is a unit,
// whose gradient goes to its row of the table.
#include "graph/saved_fields.h"
#include "residuals/jacobian/rules/rules.h"

namespace torchqn::detail {
namespace {

/// `padding` is a row of the table that gets no gradient, if it is not negative.
std::vector<Use> uses_of_lookup(const Site& site, const Tensor& indices, int64_t padding = -1) {
  const int64_t rows = shape_at(site.operand(0)).at(0);
  const int64_t length = size_at(site.operand(0)) / rows;
  const Tensor places = indices.flatten().to(at::kLong).remainder(rows);
  const auto factors = [=](const Tensor& /*gradients*/, const Tensor& by_units) {
    return Factors{.left = padding < 0 ? by_units
                                       : by_units.masked_fill(places.eq(padding).unsqueeze(1), 0)};
  };
  return {
      {.output = site.output,
       .units = places.numel(),
       .by_units =
           [=](const Tensor& gradients) { return gradients.reshape({-1, places.numel(), length}); },
       .weights = {{.operand = 0,
                    .edge = site.operand(0),
                    .height = length,
                    .factors = factors,
                    .places = places}}}};
}

bool is_of_a_weight(const Site& site) { return site.role_of(site.operand(0)) == Role::Weight; }

}  // namespace

std::vector<Use> uses_of_embedding(const Site& site) {
  using Saved = struct EmbeddingBackward0;
  std::vector<Use> uses =
      uses_of_lookup(site, TORCHQN_SAVED(Saved, site.output, indices_).toTensor(),
                     TORCHQN_SAVED(Saved, site.output, padding_idx).toInt());
  uses[0].weights[0].is_of_a_layer = true;
  return uses;
}

std::vector<Use> uses_of_index(const Site& site) {
  const auto indices = TORCHQN_SAVED(struct IndexBackward0, site.output, indices_).toTuple();
  const bool is_lookup =
      is_of_a_weight(site) && indices->size() == 1 &&
      at::isIntegralType(indices->elements()[0].toTensor().scalar_type(), /*includeBool=*/false);
  return is_lookup ? uses_of_lookup(site, indices->elements()[0].toTensor()) : std::vector<Use>();
}

std::vector<Use> uses_of_index_select(const Site& site) {
  using Saved = struct IndexSelectBackward0;
  return is_of_a_weight(site) && !shape_at(site.operand(0)).empty() &&
                 TORCHQN_SAVED(Saved, site.output, dim).toInt() == 0
             ? uses_of_lookup(site, TORCHQN_SAVED(Saved, site.output, index_).toTensor())
             : std::vector<Use>();
}

}  // namespace torchqn::detail
