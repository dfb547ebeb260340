// Tells the user when the Jacobian is far slower than it is for the usual networks, and why.
#pragma once

#include <optional>

#include "graph/graph.h"
#include "vectors/layout.h"

namespace torchqn::detail {

/// A pass of the fast way also checks and arranges the gradients at every use, and so takes about
/// as long as this many plain ones.
constexpr int64_t kWorkOfFastPass = 3;

/// The backward passes of a Jacobian that needed more than one.
struct Detour {
  /// Why the rows of J were given up for its products, if they were.
  enum class Obstacle : std::uint8_t { None, Passes, Memory };

  /// The largest parameter that they were for.
  size_t parameter;
  /// The node that is to blame, or nothing if that is not known.
  std::string node_name;
  /// Whether that is because it mixes the points, and not because no rule covers it.
  bool mixes_points;
  int64_t general_passes;
  /// Those of the fast way, one for each colour of residuals.
  int64_t fast_passes;
  double graph_size;
  double graph_nodes;
  Obstacle to_rows = Obstacle::None;
};

std::string node_that_mixes_points(const Graph& graph);
std::string name_of_obstacle(const std::optional<Edge>& obstacle, const Graph& graph);

/// Empty if the rows were found, unless the passes take most of an iteration with a Jacobian of
/// this size.
std::optional<std::string> warning_of(const Detour& detour, const Layout& layout, int64_t rows,
                                      int64_t columns);

}  // namespace torchqn::detail
