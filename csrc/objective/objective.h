#pragma once

#include <torchqn/report.h>

#include <exception>
#include <limits>
#include <optional>
#include <vector>

#include "distributed/collective_counter.h"
#include "objective/closure.h"
#include "objective/gradient_source.h"
#include "objective/loss_scale.h"
#include "vectors/box.h"
#include "vectors/flat_parameters.h"
#include "vectors/point.h"

namespace torchqn::detail {

struct ObjectiveConfig {
  bool maximize = false;
  bool reduce_gradients = true;
  int64_t max_eval = std::numeric_limits<int64_t>::max();
  /// Whether each evaluation should keep its graph, because a Hessian product will follow.
  bool keep_graphs = false;
  /// Whether the closure may return residuals, and the loss's own graph is kept.
  bool is_least_squares = false;
  /// It may be null, and is part of the method.
  GradientSource* gradient_source = nullptr;
  std::shared_ptr<GradScaler> scaler;
  /// One for each group.
  std::vector<double> weight_decays;
  /// A further factor on the decay of each value. It may be undefined.
  Tensor decay_factors = {};
};

/// Unwinds an iteration that needs an evaluation beyond max_eval. The loop catches it.
struct BudgetSpent : std::exception {};

/// The function that is minimised, over flat vectors: it sets the parameters, calls the closure,
/// and applies `maximize`, weight decay, the loss scale and the average over the ranks.
class Objective {
 public:
  /// What one call of the closure left besides its Point. All ranks agree on the flags.
  struct Call {
    Tensor loss;
    bool returned_loss = false;
    bool has_gradients = false;
    bool left_graph = false;
    bool is_opaque = false;
    /// For each parameter, 1 if it got a gradient on this rank, and otherwise 0.
    std::vector<double> is_used;
    /// The gradients with their graph, until the parameters next change.
    std::vector<Tensor> graph;
    /// For least squares, the loss with its graph, for as long.
    std::shared_ptr<const LossGraph> loss_graph;
  };

  Objective(const Layout& layout, Report& report)
      : layout_(layout),
        space_(layout.space()),
        parameters_(layout),
        report_(report),
        closure_collectives_(space_.collectives()) {}

  /// The box of the groups' bounds, if they have any. It throws if they are not valid.
  std::optional<Box> make_box(const std::vector<c10::IValue>& bounds);
  void configure(ObjectiveConfig config, std::optional<Box> box);
  /// For all groups. Points that were evaluated before are outdated.
  void set_weight_decay(double decay, Tensor factors);
  /// The closure is lent for the duration of one step.
  void begin(const Closure& closure) {
    closure_ = &closure;
    is_first_call_ = true;
  }
  void end();

  /// Evaluates at the parameters as they are now, projected into the box.
  void evaluate_start(Point& point);
  /// Evaluates at origin + step * direction. A point that the parameters cannot hold is not finite.
  void evaluate_along(Point& trial, const Point& origin, const Tensor& direction, double step,
                      bool keep_graph = true);
  /// For least squares: the same for a step of 1, without a gradient. `add_gradient` can supply
  /// that until the parameters next change. `distance` is the direction's length, if that is known.
  void evaluate_loss_along(Point& trial, const Point& origin, const Tensor& direction,
                           double distance = INFINITY);
  void add_gradient(Point& trial, const Tensor& direction,
                    const std::function<void(Readback&)>& also_read);
  /// Evaluates at `point` once more, into `copy`.
  void evaluate_again(Point& copy, const Point& point, bool force_graph = false);
  /// For a GradientSource: calls the closure once more where the parameters are, with a graph.
  LossGraph call_again();
  /// Gives `point` autograd's gradient if it has another, so that differences of gradients mean
  /// something.
  void use_autograd_at(Point& point, Point& scratch);
  /// Runs `body`, which may evaluate other points. Then the parameters are at `point` again, and
  /// their gradients and any graph from there are as they were.
  void make_excursion(const Point& point, const std::function<void()>& body);
  /// Sets `point.x` and the parameters to origin + step * direction, without evaluating.
  Tensor move(Point& point, const Point& origin, const Tensor& direction, double step);
  /// As SGD does. `also_read` may add to the one read from the device.
  void take_gradients(Point& point, const std::function<void(Readback&)>& also_read);

  /// Notes that the parameters are where the optimizer now stands.
  void accept();
  /// Puts the parameters back at the accepted `point`.
  void restore(const Point& point);

  [[nodiscard]] const Call& last_call() const { return last_call_; }
  /// Whether `last_call().graph` is that of `point`.
  [[nodiscard]] bool has_graph_at(const Point& point) const {
    return graph_id_ == point.id && !last_call_.graph.empty();
  }
  [[nodiscard]] bool has_loss_graph_at(const Point& point) const {
    return graph_id_ == point.id && last_call_.loss_graph && last_call_.returned_loss;
  }
  /// Has the graph of a second evaluation at `point` count as the graph of `point`.
  void adopt_graph(const Point& point) { graph_id_ = point.id; }

  [[nodiscard]] int64_t evaluations_left() const { return config_.max_eval - report_.evaluations; }
  /// The rounding error to expect in a value near `point`.
  [[nodiscard]] double noise(const Point& point) const;
  /// The part of that which does not come from rounding a master copy.
  [[nodiscard]] double arithmetic_noise(const Point& point) const;
  [[nodiscard]] double sign() const { return config_.maximize ? -1 : 1; }
  /// Adds weight decay's Hessian times `vector` to `out`.
  void add_decay(const Tensor& out, const Tensor& vector) const;

  [[nodiscard]] const Layout& layout() const { return layout_; }
  [[nodiscard]] const Closure& closure() const { return *closure_; }
  [[nodiscard]] const ObjectiveConfig& config() const { return config_; }
  /// Null without bounds.
  [[nodiscard]] const Box* box() const { return box_ ? &*box_ : nullptr; }
  FlatParameters& parameters() { return parameters_; }
  LossScale& loss_scale() { return loss_scale_; }

 private:
  using Request = std::function<void(Readback&)>;

  /// What an evaluation must give besides the loss. A plain gradient is always autograd's.
  enum class Need : std::uint8_t { Nothing, Gradient, GradientWithGraph };

  void evaluate(Point& point, const Tensor& direction, Need need, const Request& also_read);
  void evaluate_along(Point& trial, const Point& origin, const Tensor& direction, double step,
                      Need need, double distance = INFINITY);
  [[nodiscard]] Need gradient_need(bool keep_graph) const {
    return keep_graph && (config_.keep_graphs || config_.is_least_squares) ? Need::GradientWithGraph
                                                                           : Need::Gradient;
  }
  Closure::Result call_for_squares(const Point& point, Need need, bool is_first);
  Closure::Result add_gradients(const Point& point, const LossGraph& graph);
  void forget_graphs();
  void keep_gradients();
  void warn_of_doubts(const Closure::Result& result, const Point& point);
  void measure(Point& point, const Tensor& direction, const std::function<Closure::Result()>& call,
               const Request& also_read, bool is_evaluated, bool has_gradient = true);
  /// After the closure has thrown: whether the other ranks will get out of theirs.
  [[nodiscard]] bool can_rejoin() const;
  /// Makes the closure's gradients those of the point, with weight decay, and has their summary
  /// read.
  void request_gradient(Readback& readback, Point& point, TensorList gradients,
                        const Tensor& direction);
  /// This rank's share of what weight decay adds to the value.
  [[nodiscard]] Tensor penalty_at(const Point& point) const;

  const Layout& layout_;
  const VectorSpace& space_;
  FlatParameters parameters_;
  Report& report_;
  CollectiveCounter closure_collectives_;
  ObjectiveConfig config_;
  size_t groups_ = 0;
  std::optional<Box> box_;
  LossScale loss_scale_;
  const Closure* closure_ = nullptr;
  bool is_first_call_ = false;
  Call last_call_;
  double loss_epsilon_ = 0;
  uint64_t last_id_ = 0;
  uint64_t graph_id_ = 0;
  /// Whether the parameters have been written since a point was accepted.
  bool has_moved_ = false;
  /// For least squares, `.grad` at that point. Most trials take no gradient, and would leave none.
  std::vector<Tensor> accepted_gradients_;
  bool has_warned_of_changes_ = false;
  bool has_warned_of_shape_ = false;
};

}  // namespace torchqn::detail
