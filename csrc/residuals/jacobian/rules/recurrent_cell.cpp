// On a GPU, LSTMCell and GRUCell make two matrix products, and one fused node does all the rest.
// It begins by adding a bias to each product. So a bias has the gradient of its product, summed
// over the rows, and its use ends at that product and not at the node's own outputs.
#include "residuals/jacobian/rules/rules.h"

namespace torchqn::detail {
namespace {

// The operands are the input's product, the state's product, the state, and the two biases.
constexpr size_t kFirstBias = 3;

/// In an LSTM the two products are added, so either has the gradient of both biases.
std::vector<Use> uses_of_biases(const Site& site, bool are_products_added) {
  std::vector<Use> uses;
  for (const size_t own : {0, 1}) {
    const size_t product = site.is_trained(own) || !are_products_added ? own : 1 - own;
    if (site.is_trained(kFirstBias + own) && site.role_of(site.operand(product)) == Role::Rows) {
      uses.push_back(shift_use(site, kFirstBias + own, site.operand(product)));
    }
  }
  return uses;
}

}  // namespace

std::vector<Use> uses_of_lstm_cell(const Site& site) {
  return uses_of_biases(site, /*are_products_added=*/true);
}

std::vector<Use> uses_of_gru_cell(const Site& site) {
  return uses_of_biases(site, /*are_products_added=*/false);
}

}  // namespace torchqn::detail
