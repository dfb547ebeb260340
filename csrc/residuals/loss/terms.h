#pragma once

#include "residuals/loss/weighting.h"

namespace torchqn::detail {

/// A part of the loss: the sum of the entries of some tensors, times constant seeds.
struct SeededSum {
  void add(const Edge& root, const Tensor& seed) {
    roots.push_back(root);
    seeds.push_back(seed);
  }

  std::vector<Edge> roots;
  std::vector<Tensor> seeds;
};

/// A term that is a function of one tensor, and no sum of its squares.
struct OuterFunction {
  SeededSum sum;
  /// The tensors that it can be taken as a function of. Each is computed from the next.
  std::vector<Edge> arguments;
  bool is_quadratic = false;
  /// Whether its operations show it to be curved, though it may be flat at this point.
  bool is_curved = false;
  /// Its topmost operation, for messages.
  std::string name;
};

struct Terms {
  std::vector<Square> squares;
  std::vector<Weighting> weightings;
  std::vector<OuterFunction> functions;
  /// What is linear in the model's outputs, beside a likelihood.
  SeededSum linear;
  /// Whether the squares were found from the loss itself, which then has no other terms.
  bool has_squares_alone = false;
};

/// Splits a loss, times a sign. It throws if a term is of none of these kinds.
Terms terms_of(const Tensor& loss, double sign, const SquareSearch& search);

}  // namespace torchqn::detail
