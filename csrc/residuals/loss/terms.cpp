// The loss is followed down through its linear operations, which turn into constant seeds. Each
// other operation that is met is the top of a term. Those with nothing but squares behind them are
// squares. Those that are functions of the same tensor make one outer function, together with what
// is linear in that tensor, as `m` is in `m - y * m.log()`.
#include "residuals/loss/terms.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/full_like.h>

#include <map>
#include <set>

#include "graph/backward.h"
#include "residuals/loss/exact_model.h"
#include "residuals/loss/outer_hessian.h"
#include "residuals/loss/sources.h"

namespace torchqn::detail {
namespace {

/// Returns false, and adds nothing, unless this part is an increasing function of squares.
bool add_squares(Terms& terms, const std::optional<std::vector<Square>>& squares, const Edge& root,
                 const Tensor& seed, const SquareSearch& search) {
  if (!squares) {
    return false;
  }
  const std::vector<Weighting> weightings = weightings_of(*squares, root, seed, search);
  if (std::ranges::any_of(weightings, [&](const Weighting& own) {
        return is_mostly_negative(own.weights, search.problems);
      })) {
    return false;
  }
  std::ranges::copy(*squares, std::back_inserter(terms.squares));
  std::ranges::copy(weightings, std::back_inserter(terms.weightings));
  return true;
}

/// The nearest tensor in which both factors of a product are linear, if there is one.
Edge common_to_factors(const Node& product) {
  const auto chain_from = [](const Edge& factor) {
    std::vector<Edge> chain = {factor};
    while (chain.back().is_valid() && is(*chain.back().function, Kind::Linear)) {
      chain.push_back(only_operand(*chain.back().function));
    }
    return chain;
  };
  const std::vector<Edge> first = chain_from(product.next_edge(0));
  const auto found = std::ranges::find_first_of(first, chain_from(product.next_edge(1)));
  return found == first.end() ? Edge() : *found;
}

class Descent {
 public:
  Descent(const Edge& root, const Tensor& seed, const SquareSearch& search)
      : search_(search),
        graph_({root}, search.leaves),
        sources_(graph_),
        sweep_(graph_, root, seed) {
    // Beside other terms such a weight is a part of a likelihood, as a learned variance is.
    search_.takes_trained_weights = false;
  }

  Terms run() {
    while (const auto next = sweep_.next()) {
      visit(next->first, next->second);
    }
    for (OuterFunction& function : terms_.functions) {
      check_curvature(function);
      add_lower_arguments(function);
    }
    check_linear_terms();
    return std::move(terms_);
  }

 private:
  using Key = std::pair<size_t, uint32_t>;

  [[nodiscard]] Key key_of(const Edge& edge) const {
    return {graph_.place_of(edge), edge.input_nr};
  }

  [[nodiscard]] std::string parameter_behind(const Edge& edge) const {
    const size_t index = search_.leaves.behind(edge).front();
    return c10::str("parameter ", search_.leaves.layout().parameters()[index].position);
  }

  void visit(const Edge& edge, const Tensor& seed) {
    const Node& node = *edge.function;
    if (!graph_.is_trained(edge)) {
      return;
    }
    if (OuterFunction* function = function_with_origin_of(edge)) {
      function->arguments[0] = sources_.common_to(function->arguments[0], edge);
      if (function->arguments[0] == edge) {
        function->sum.add(edge, seed);
        return;
      }
    }
    const Edge source = sources_.common_to_operands(node);
    if (is(node, Kind::Linear) || (is_operation(node, "Where") && !source.is_valid())) {
      pass_through(edge, seed);
    } else if (!add_squares(terms_, squares_behind(edge, search_), edge, seed, search_)) {
      add_top(edge, seed, source);
    }
  }

  void pass_through(const Edge& edge, const Tensor& seed) {
    const Node& node = *edge.function;
    first_kink_ = first_kink_.empty() && is(node, Kind::Kink) && !is_operation(node, "Where")
                      ? operation_of(node)
                      : first_kink_;
    sweep_.pass_through(edge, seed);
  }

  void add_top(const Edge& edge, const Tensor& seed, const Edge& source) {
    const Node& node = *edge.function;
    const Edge of_factors = is_product_of_two(node) ? common_to_factors(node) : Edge();
    if (!of_factors.is_valid() && !source.is_valid()) {
      terms_.linear.add(edge, seed);
      return;
    }
    OuterFunction* function = of_factors.is_valid() ? nullptr : function_with_origin_of(source);
    if (function != nullptr) {
      function->arguments[0] = sources_.common_to(function->arguments[0], source);
    } else {
      if (!of_factors.is_valid()) {
        places_[key_of(sources_.origin_of(source))] = terms_.functions.size();
      }
      function = &terms_.functions.emplace_back();
      function->is_quadratic = of_factors.is_valid();
      function->arguments = {function->is_quadratic ? of_factors : source};
      function->name = operation_of(node);
    }
    function->sum.add(edge, seed);
  }

  OuterFunction* function_with_origin_of(const Edge& edge) {
    const auto found = places_.find(key_of(sources_.origin_of(edge)));
    return found == places_.end() ? nullptr : &terms_.functions[found->second];
  }

  /// Refuses a term that is linear between kinks, since it can have no curvature anywhere. Finds
  /// out whether it is a square in a spelling that has no rule.
  void check_curvature(OuterFunction& function) const {
    const Edge& argument = function.arguments[0];
    bool may_be_curved = false;
    bool may_be_quadratic = true;
    walk_graph(function.sum.roots, [&](const Edge& edge) {
      const Node& node = *edge.function;
      if (edge != argument && !is(node, Kind::Linear) && !is(node, Kind::Kink)) {
        may_be_curved = true;
        // A local operation such as exp is known to be curved. Of any other, such as a custom
        // function, only the values can tell.
        function.is_curved |= is(node, Kind::Local) || function.is_quadratic;
      }
      const bool is_known_otherwise = is(node, Kind::Local) && !is(node, Kind::Linear) &&
                                      !is(node, Kind::Product) && !is_operation(node, "Pow");
      may_be_quadratic &= edge == argument || !(is_known_otherwise || is(node, Kind::Kink));
      return edge != argument;
    });
    if (!may_be_curved) {
      refuse_kink(function.name, "a term of " + parameter_behind(argument));
    }
    function.is_quadratic =
        function.is_quadratic || (may_be_quadratic && has_constant_curvature(function));
  }

  /// Lists the tensors further down that the term is also a function of.
  void add_lower_arguments(OuterFunction& function) const {
    // The more of the loss lies above the argument, the more of its curvature is exact. These are
    // enough for a link function that is written by hand.
    constexpr size_t kMostArguments = 5;
    for (Edge edge = function.arguments[0];
         !function.is_quadratic && function.arguments.size() < kMostArguments &&
         sources_.source_of(edge).is_valid();
         edge = sources_.source_of(edge)) {
      if (!is(*edge.function, Kind::Linear) || !only_operand(*edge.function).is_valid()) {
        function.arguments.push_back(sources_.source_of(edge));
      }
    }
  }

  /// A likelihood may have a linear part that is computed apart: the expected counts from a second
  /// call of the model, or their integral. Those come from the kind of operation that it has too.
  void check_linear_terms() const {
    std::set<std::string> kinds;
    for (const OuterFunction& function : terms_.functions) {
      walk_graph({function.arguments[0]}, [&](const Edge& edge) {
        if (!function.is_quadratic) {
          kinds.insert(edge.function->name());
        }
        return !function.is_quadratic;
      });
    }
    const bool has_few_values = search_.leaves.layout().space().shape().whole_size <=
                                kMostValuesOfNewton * search_.problems;
    for (const Edge& root : terms_.linear.roots) {
      // Newton's model is better than one that leaves out a real curvature, where it can be had.
      bool is_familiar = true;
      walk_graph({root}, [&](const Edge& edge) {
        is_familiar &= kinds.contains(edge.function->name()) ||
                       (edge != root && is(*edge.function, Kind::Linear));
        return has_few_values;
      });
      if (is_familiar) {
        continue;
      }
      if (!first_kink_.empty()) {
        refuse_kink(first_kink_, "a term of " + parameter_behind(root));
      }
      refuse_unless_few(c10::str(parameter_behind(root), " reaches this one through a linear term",
                                 leaf_at(root).defined()
                                     ? ""
                                     : c10::str(", or one with no known curvature (look at ",
                                                operation_of(*root.function), ")")));
    }
  }

  SquareSearch search_;
  TrainedGraph graph_;
  Sources sources_;
  BackwardSweep sweep_;
  /// From an origin to the place of its function among the terms.
  std::map<Key, size_t> places_;
  std::string first_kink_;
  Terms terms_;
};

}  // namespace

Terms terms_of(const Tensor& loss, double sign, const SquareSearch& search) {
  const auto squares = squares_behind(edge_of(loss), search);
  if (const auto plain = squares && squares->size() == 1 && sign > 0
                             ? plain_weighting(squares->front(), edge_of(loss), search)
                             : std::nullopt) {
    return {.squares = *squares,
            .weightings = {*plain},
            .functions = {},
            .linear = {},
            .has_squares_alone = true};
  }
  const Tensor seed = at::full_like(loss, sign);
  Terms terms;
  terms.has_squares_alone = add_squares(terms, squares, edge_of(loss), seed, search);
  return terms.has_squares_alone ? terms : Descent(edge_of(loss), seed, search).run();
}

}  // namespace torchqn::detail
