// Matrix products. For Y = X W, row i of Y depends on W through row i of X alone, so
//
//     dW = X' dY = sum over i of (row i of X) outer (row i of dY).
//
// The units are the rows of Y, and the two rows are kept as factors. For Y = W X they are the
// columns.
#include <ATen/ExpandUtils.h>
#include <ATen/ops/arange.h>

#include "graph/saved_fields.h"
#include "residuals/jacobian/rules/rules.h"
#include "residuals/jacobian/rules/views.h"

namespace torchqn::detail {
namespace {

/// Any product as a batch of matrix products, [batch, rows, inner] @ [batch, inner, columns].
struct Product {
  /// The index of the left operand. The right one follows it, and an added term comes before.
  size_t first;
  /// What the node has saved of each. An operand is saved only if the other needs a gradient.
  Tensor left;
  Tensor right;
  at::Scalar alpha = 1;
  at::Scalar beta = 1;
};

struct Sizes {
  int64_t batch;
  int64_t rows;
  int64_t inner;
  int64_t columns;
};

Sizes sizes_of(const Site& site, const Product& product) {
  const auto shape = [&](size_t side, const Tensor& saved) {
    return saved.defined() ? saved.sizes().vec() : shape_at(site.operand(product.first + side));
  };
  const std::vector<int64_t> left = shape(0, product.left);
  const std::vector<int64_t> right = shape(1, product.right);
  return {.batch = left.size() == 3 ? left[0] : 1,
          .rows = left.size() > 1 ? left[left.size() - 2] : 1,
          .inner = left.back(),
          .columns = right.size() > 1 ? right.back() : 1};
}

Tensor times_factor(const Tensor& values, const at::Scalar& factor) {
  return factor.equal(1) ? values : values.mul(factor.conj());
}

/// The use if the operand on one side is the weight.
Use use_of_side(const Site& site, const Product& product, const Sizes& sizes, const Source& weight,
                bool is_left) {
  const auto [batch, rows, inner, columns] = sizes;
  const int64_t units_of_matrix = is_left ? columns : rows;
  const auto in_units = [is_left](const Tensor& matrices) {
    return (is_left ? matrices.mT() : matrices).flatten(1, 2);
  };
  const Tensor saved = (is_left ? product.right : product.left).detach().to_dense().conj();
  const Tensor inputs = in_units(is_left ? saved.reshape({1, batch, inner, columns})
                                         : saved.reshape({1, batch, rows, inner}));
  const bool has_inputs_first = is_left == weight.is_transposed;
  const int64_t outputs = is_left ? rows : columns;
  return {.output = site.output,
          .units = batch * units_of_matrix,
          .by_units =
              [=, shape = sizes](const Tensor& gradients) {
                return in_units(gradients.reshape({-1, shape.batch, shape.rows, shape.columns}));
              },
          .weights = {
              {.operand = product.first + (is_left ? 0 : 1),
               .edge = weight.edge,
               .height = has_inputs_first ? inner : outputs,
               .width = has_inputs_first ? outputs : inner,
               .factors =
                   [=, alpha = product.alpha](const Tensor& /*gradients*/, const Tensor& by_units) {
                     const Tensor own = times_factor(by_units, alpha);
                     return has_inputs_first ? Factors{.left = inputs, .right = own}
                                             : Factors{.left = own, .right = inputs};
                   },
               .places = weight.batch > 1
                             ? at::arange(batch * units_of_matrix).floor_divide_(units_of_matrix)
                             : Tensor(),
               .is_of_a_layer = true}}};
}

std::optional<Use> use_of_operands(const Site& site, const Product& product) {
  if (!site.is_trained(product.first) && !site.is_trained(product.first + 1)) {
    return std::nullopt;
  }
  const Sizes sizes = sizes_of(site, product);
  // A weight that is computed with constants, as a spectrally normalised one is, looks as if it had
  // rows. If neither operand is plainly a weight, its size gives it away. But whatever is
  // multiplied by a constant from the right is taken for the rows of a frozen layer.
  for (const bool is_plain : {true, false}) {
    for (const bool is_left : {false, true}) {
      const size_t operand = product.first + (is_left ? 0 : 1);
      if (!site.is_trained(operand) || (!is_plain && !site.is_trained(product.first + 1))) {
        continue;
      }
      const Source source =
          is_left ? source_of(site.operand(operand), sizes.batch, sizes.rows, sizes.inner)
                  : source_of(site.operand(operand), sizes.batch, sizes.inner, sizes.columns);
      if (is_plain ? site.role_of(source.edge) == Role::Weight
                   : source.batch == 1 && site.is_like_a_parameter(source.edge)) {
        return use_of_side(site, product, sizes, source, is_left);
      }
    }
  }
  return std::nullopt;
}

std::vector<Use> uses_of(const Site& site, const Product& product) {
  std::vector<Use> uses;
  if (std::optional<Use> use = use_of_operands(site, product)) {
    uses.push_back(std::move(*use));
  }
  if (product.first == 1 && site.role_of(site.operand(0)) == Role::Weight) {
    const std::vector<int64_t> shape = shape_at(site.operand(0));
    Use bias = broadcast_use(site, 0, shape, [beta = product.beta](const Tensor& own) {
      return times_factor(own, beta);
    });
    // The usual bias has the units of the product, which then need finding only once.
    const bool has_same_units = !uses.empty() && uses[0].weights[0].operand == 2 &&
                                uses[0].units == bias.units && !shape.empty() &&
                                shape.back() == bias.weights[0].height;
    if (has_same_units) {
      uses[0].weights.push_back(std::move(bias.weights[0]));
    } else {
      uses.push_back(std::move(bias));
    }
  }
  return uses;
}

}  // namespace

#define TORCHQN_OPERANDS(Saved, left_field, right_field)                   \
  .left = TORCHQN_SAVED(struct Saved, site.output, left_field).toTensor(), \
  .right = TORCHQN_SAVED(struct Saved, site.output, right_field).toTensor()
#define TORCHQN_FACTORS(Saved)                                         \
  .alpha = TORCHQN_SAVED(struct Saved, site.output, alpha).toScalar(), \
  .beta = TORCHQN_SAVED(struct Saved, site.output, beta).toScalar()

std::vector<Use> uses_of_mm(const Site& site) {
  return uses_of(site, {.first = 0, TORCHQN_OPERANDS(MmBackward0, self_, mat2_)});
}

std::vector<Use> uses_of_addmm(const Site& site) {
  return uses_of(site, {.first = 1,
                        TORCHQN_OPERANDS(AddmmBackward0, mat1_, mat2_),
                        TORCHQN_FACTORS(AddmmBackward0)});
}

std::vector<Use> uses_of_bmm(const Site& site) {
  return uses_of(site, {.first = 0, TORCHQN_OPERANDS(BmmBackward0, self_, mat2_)});
}

std::vector<Use> uses_of_baddbmm(const Site& site) {
  return uses_of(site, {.first = 1,
                        TORCHQN_OPERANDS(BaddbmmBackward0, batch1_, batch2_),
                        TORCHQN_FACTORS(BaddbmmBackward0)});
}

std::vector<Use> uses_of_mv(const Site& site) {
  return uses_of(site, {.first = 0, TORCHQN_OPERANDS(MvBackward0, self_, vec_)});
}

std::vector<Use> uses_of_addmv(const Site& site) {
  return uses_of(
      site,
      {.first = 1, TORCHQN_OPERANDS(AddmvBackward0, mat_, vec_), TORCHQN_FACTORS(AddmvBackward0)});
}

std::vector<Use> uses_of_dot(const Site& site) {
  return uses_of(site, {.first = 0, TORCHQN_OPERANDS(DotBackward0, self_, tensor_)});
}

}  // namespace torchqn::detail
