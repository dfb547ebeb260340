// A weight may be a parameter, or be computed from several. With C the Jacobian of the weight by a
// parameter, that parameter's share of J is J_weight C.
//
// C belongs to a small graph that has no rows, so whole rows of J_weight can go through it in
// batched backward passes. But if C is diagonal, as for a multiple, a mask or a scale on each row,
// the outer products survive: C only scales the columns. Two passes, from ones and from a random
// vector, show whether it is.
#include "residuals/jacobian/layers/chain_rule.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/eye.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/view_as_complex.h>

#include <map>

#include "residuals/probes.h"

namespace torchqn::detail {
namespace {

/// A weight that is computed from parameters, and the small graph that does it.
class ComputedWeight {
 public:
  ComputedWeight(const Edge& edge, JacobianPart rows, std::vector<size_t> parameters,
                 const Leaves& leaves, const std::function<void()>& poll)
      : rows(std::move(rows)),
        parameters(std::move(parameters)),
        edge_(edge),
        graph_({edge}),
        leaves_(leaves),
        poll_(poll) {}

  /// seeds' C for some parameters, where each row of `seeds` has the weight's real values.
  [[nodiscard]] std::vector<Tensor> times(const Tensor& seeds,
                                          const std::vector<size_t>& chosen) const {
    std::vector<int64_t> shape = shape_at(edge_);
    shape.insert(shape.begin(), seeds.size(0));
    const at::ScalarType dtype = dtype_at(edge_);
    const Tensor real = seeds.to(c10::toRealValueType(dtype));
    const Tensor shaped = c10::isComplexType(dtype)
                              ? at::view_as_complex(real.reshape({-1, 2})).view(shape)
                              : real.reshape(shape);
    // Only the differentiable form of this backward is made of operations that can be batched.
    const bool create_graph = std::ranges::any_of(graph_.nodes(), [](const Edge& own) {
      return is_operation(*own.function, "WeightNormInterface");
    });
    const std::vector<Tensor> gradients =
        BatchedBackward(leaves_.edges(chosen), edge_, poll_, create_graph)(shaped);
    std::vector<int64_t> sizes(chosen.size());
    std::ranges::transform(chosen, sizes.begin(),
                           [&](size_t index) { return leaves_.layout().parameters()[index].size; });
    return leaves_.joined(gradients, chosen, seeds.size(0)).detach().split_with_sizes(sizes, 1);
  }

  /// If a parameter has as many values as the weight, C may be diagonal for it. This tries that,
  /// and adds to `flags` whether it is, and whether it is then constant along the rows or the
  /// columns.
  void probe(std::vector<Tensor>& flags) {
    const int64_t height = rows.left.size(2);
    const int64_t width = rows.right.size(2);
    std::ranges::copy_if(parameters, std::back_inserter(candidates), [&](size_t index) {
      return rows.is_in_factors() && leaves_.layout().parameters()[index].size == height * width;
    });
    if (candidates.empty()) {
      return;
    }
    const Tensor random = random_like(rows.left.new_empty({height * width}).to(dtype_at(edge_)))
                              .to(rows.left.options());
    for (const Tensor& own :
         times(at::stack({random.new_ones(random.sizes()), random}), candidates)) {
      const Tensor matrix = own[0].view({height, width});
      const double tolerance =
          16 * std::max(epsilon_of(dtype_at(edge_)),
                        epsilon_of(leaves_.layout()
                                       .parameters()[candidates[diagonals.size()]]
                                       .tensor.scalar_type()));
      flags.push_back(at::stack(
          {((own[1] - (own[0] * random)).abs() <= tolerance * own[0].abs()).all(),
           (matrix == matrix.narrow(1, 0, 1)).all(), (matrix == matrix.narrow(0, 0, 1)).all()}));
      diagonals.push_back(matrix);
    }
  }

  /// The whole rows by the parameters that are left.
  [[nodiscard]] std::vector<Tensor> whole_rows(MemoryLimit& memory) const {
    std::vector<Tensor> matrices;
    double columns = 0;
    for (const size_t index : parameters) {
      const int64_t size = leaves_.layout().parameters()[index].size;
      memory.reserve(static_cast<double>(rows.rows() * size));
      matrices.push_back(rows.left.new_zeros({rows.rows(), size}));
      columns += static_cast<double>(size);
    }
    // C itself takes a seed for each of the weight's values, and J_weight C one for each row.
    constexpr int64_t kFewValues = 64;
    const int64_t values = rows.left.size(2) * rows.right.size(2);
    const bool forms_c = values <= std::min(kFewValues, rows.rows());
    const int64_t batch =
        forms_c ? rows.rows()
                : memory.batch_for(graph_.total_size() + columns, /*most=*/rows.rows());
    for (int64_t first = 0; first < rows.rows(); first += batch) {
      const Tensor own = rows.matrix(first, std::min(batch, rows.rows() - first));
      const std::vector<Tensor> found =
          times(forms_c ? at::eye(values, own.options()) : own, parameters);
      for (size_t i = 0; i < found.size(); ++i) {
        matrices[i].narrow(0, first, own.size(0)).copy_(forms_c ? own.mm(found[i]) : found[i]);
      }
    }
    return matrices;
  }

  JacobianPart rows;
  std::vector<size_t> parameters;
  std::vector<size_t> candidates;
  std::vector<Tensor> diagonals;

 private:
  Edge edge_;
  Graph graph_;
  const Leaves& leaves_;
  const std::function<void()>& poll_;
};

/// The weight's factors under a diagonal C, which goes into a factor if it can.
JacobianPart scaled_part(JacobianPart part, const Tensor& diagonal, bool is_by_rows,
                         bool is_by_columns, MemoryLimit& memory) {
  memory.reserve(static_cast<double>(part.left.numel() + part.right.numel()));
  if (is_by_rows) {
    part.left = part.left * diagonal.select(1, 0);
  } else if (is_by_columns) {
    part.right = part.right * diagonal.select(0, 0);
  } else {
    part.column_scales = diagonal.flatten();
  }
  return part;
}

/// The sum of what several weights give one parameter.
JacobianPart sum_of(const std::vector<JacobianPart>& parts, MemoryLimit memory) {
  const JacobianPart& first = parts[0];
  if (parts.size() == 1) {
    return first;
  }
  std::vector<Tensor> lefts;
  std::vector<Tensor> rights;
  int64_t terms = 0;
  bool is_alike = first.is_in_factors();
  for (const JacobianPart& part : parts) {
    lefts.push_back(part.left);
    rights.push_back(part.right);
    terms += part.left.size(1);
    is_alike &= part.left.size(2) == first.left.size(2) && !part.column_scales.defined();
  }
  const int64_t values = first.left.size(2) * first.right.size(2);
  const int64_t in_factors = terms * (first.left.size(2) + first.right.size(2));
  is_alike &= in_factors <= values;
  memory.reserve(static_cast<double>(first.rows() * (is_alike ? in_factors : 2 * values)));
  if (is_alike) {
    return {.parameter = first.parameter,
            .first_row = first.first_row,
            .left = at::cat(lefts, 1),
            .right = at::cat(rights, 1)};
  }
  const Tensor sum = first.matrix(0, first.rows());
  for (size_t i = 1; i < parts.size(); ++i) {
    sum.add_(parts[i].matrix(0, first.rows()));
  }
  return JacobianPart::of_matrix(first.parameter, first.first_row, sum);
}

}  // namespace

std::vector<JacobianPart> parts_by_parameters(const std::vector<WeightRows>& weights,
                                              int64_t first_row, const Leaves& leaves,
                                              const std::vector<bool>& skipped, MemoryLimit& memory,
                                              const std::function<void()>& poll) {
  // Whole rows are summed as they come, since many weights may be slices of one large parameter.
  std::map<size_t, std::vector<JacobianPart>> shares;
  std::map<size_t, Tensor> whole_shares;
  const auto add = [&](size_t parameter, JacobianPart part) {
    part.parameter = parameter;
    shares[parameter].push_back(std::move(part));
  };
  std::vector<ComputedWeight> computed;
  std::vector<Tensor> flags;
  for (const WeightRows& weight : weights) {
    std::vector<size_t> parameters = leaves.behind(weight.edge());
    std::erase_if(parameters, [&](size_t index) { return skipped[index]; });
    if (!parameters.empty() && leaves.parameter_at(weight.edge())) {
      add(parameters[0], weight.part(first_row));
    } else if (!parameters.empty()) {
      computed
          .emplace_back(weight.edge(), weight.part(first_row), std::move(parameters), leaves, poll)
          .probe(flags);
    }
  }
  const std::vector<double> found =
      flags.empty() ? std::vector<double>() : host_values(at::stack(flags));
  const double* next = found.data();
  for (ComputedWeight& weight : computed) {
    for (size_t i = 0; i < weight.candidates.size(); ++i, next += 3) {
      if (next[0] != 0) {
        add(weight.candidates[i],
            scaled_part(weight.rows, weight.diagonals[i], next[1] != 0, next[2] != 0, memory));
        std::erase(weight.parameters, weight.candidates[i]);
      }
    }
    MemoryLimit while_summing = memory;
    const std::vector<Tensor> matrices =
        weight.parameters.empty() ? std::vector<Tensor>() : weight.whole_rows(while_summing);
    for (size_t i = 0; i < matrices.size(); ++i) {
      if (const auto [sum, is_new] = whole_shares.emplace(weight.parameters[i], matrices[i]);
          is_new) {
        memory.reserve(static_cast<double>(matrices[i].numel()));
      } else {
        sum->second.add_(matrices[i]);
      }
    }
  }
  for (const auto& [parameter, matrix] : whole_shares) {
    add(parameter, JacobianPart::of_matrix(parameter, first_row, matrix));
  }
  std::vector<JacobianPart> parts;
  parts.reserve(shares.size());
  for (const auto& [parameter, own] : shares) {
    parts.push_back(sum_of(own, memory));
  }
  return parts;
}

}  // namespace torchqn::detail
