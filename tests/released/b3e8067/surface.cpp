// A program written against this release, which uses every public class, function and option. It
// must go on compiling, linking and passing as it is.
#include <torch/torch.h>
#include <torchqn/bfgs.h>
#include <torchqn/bounds.h>
#include <torchqn/build_info.h>
#include <torchqn/grad_scaler.h>
#include <torchqn/gradient_descent.h>
#include <torchqn/lbfgs.h>
#include <torchqn/lsr1.h>
#include <torchqn/minimize.h>
#include <torchqn/mlbfgs.h>
#include <torchqn/naq.h>
#include <torchqn/newton.h>
#include <torchqn/nonlinear_cg.h>
#include <torchqn/optimizer.h>
#include <torchqn/options.h>
#include <torchqn/report.h>
#include <torchqn/sampled_lbfgs.h>
#include <torchqn/sampled_lsr1.h>
#include <torchqn/sr1.h>
#include <torchqn/ssbroyden.h>
#include <torchqn/stochastic_mlbfgs.h>
#include <torchqn/torchqn.h>

#include <iostream>
#include <sstream>
#include <torch/csrc/distributed/c10d/ProcessGroup.hpp>

#define REQUIRE(condition) require(condition, #condition)

// An option has this default, and gives back what its chainable setter was given.
#define OPTION(name, usual, other)    \
  REQUIRE(options.name() == (usual)); \
  REQUIRE(std::decay_t<decltype(options)>(options).name(other).name() == (other))

namespace {

using namespace torchqn;
using std::nullopt;
using torch::Tensor;
using Tensors = std::vector<Tensor>;

void require(bool holds, const char* condition) {
  if (!holds) {
    throw std::logic_error(condition);
  }
}

template <class... Enum>
constexpr bool are_in_order(Enum... values) {
  int next = 0;
  return ((static_cast<int>(values) == next++) && ...);
}

static_assert(are_in_order(Status::GradientTolerance, Status::ChangeTolerance,
                           Status::PrecisionLimit, Status::MaxIter, Status::MaxEval,
                           Status::Stopped, Status::LineSearchFailed, Status::NonFinite));
static_assert(are_in_order(LineSearch::Fixed, LineSearch::Armijo, LineSearch::Wolfe,
                           LineSearch::StrongWolfe, LineSearch::Exact, LineSearch::Adaptive,
                           LineSearch::Hybrid));
static_assert(are_in_order(Hvp::Auto, Hvp::Autograd, Hvp::FiniteDifference));
static_assert(are_in_order(Pairs::Step, Pairs::GradientDifference, Pairs::Hvp));
static_assert(are_in_order(Update::BFGS, Update::DFP, Update::Broyden, Update::GreenstadtIdentity,
                           Update::GreenstadtPrevious));
static_assert(are_in_order(Formula::FR, Formula::PR, Formula::PRPlus, Formula::HS,
                           Formula::HSPlus));

Tensor start() { return torch::zeros({2}, torch::kDouble).requires_grad_(); }
Tensor distance(const Tensor& x) { return (x - 1).square().sum(); }

/// What any optimizer does through its base class.
void use(Optimizer& optimizer) {
  const Tensor x = optimizer.param_groups()[0].params()[0];
  torch::optim::Optimizer& base = optimizer;
  REQUIRE(base.step([&] { return distance(x); }).item<double>() == 2);
  REQUIRE(distance(x).item<double>() < 2 && optimizer.report().total_iterations > 0);
  std::stringstream file;
  torch::save(optimizer, file);
  optimizer.reset();
  REQUIRE(optimizer.report().total_iterations == 0);
  torch::load(optimizer, file);
  REQUIRE(optimizer.report().total_iterations > 0);
  optimizer.add_param_group(torch::optim::OptimizerParamGroup({start()}));
  REQUIRE(optimizer.param_groups().size() == 2);
}

template <class Kind, class Options, bool HasHessian = true>
Options common(double usual_lr = 1) {
  static_assert(std::is_same_v<typename Kind::Options, Options>);
  static_assert(std::is_base_of_v<torch::optim::OptimizerOptions, Options>);
  static_assert(std::is_nothrow_move_constructible_v<Kind>);
  static_assert(requires(Options own, c10::intrusive_ptr<c10d::ProcessGroup> group,
                         c10::intrusive_ptr<c10d::Backend> backend) {
    own.process_group(group).process_group(backend).reduce_gradients(false);
    own.callback([](const Report&) { return true; });
  });
  Options options;
  OPTION(lr, usual_lr, 0.5);
  OPTION(weight_decay, 0, 0.1);
  OPTION(maximize, false, true);
  REQUIRE(Options(0.25).get_lr() == 0.25);

  Kind optimizer(Tensors{start()});
  Kind grouped(std::vector<torch::optim::OptimizerParamGroup>{Tensors{start()}}, Options(0.25));
  REQUIRE(grouped.options().lr() == 0.25 && &grouped.options(0) == &grouped.options());
  if constexpr (HasHessian) {
    const Tensor ones = torch::ones({2}, torch::kDouble);
    REQUIRE(optimizer.inverse_hessian_product(ones).equal(ones));
    REQUIRE(optimizer.inverse_hessian_product(Tensors{ones})[0].equal(ones));
    const auto [smallest, largest, condition_number] = optimizer.spectrum();
    REQUIRE(smallest == 1 && largest == 1 && condition_number == 1);
  }
  use(optimizer);
  return options;
}

template <class Options>
Options iterative(Options options) {
  OPTION(max_iter, 20, 3);
  OPTION(max_eval, nullopt, 3);
  OPTION(tolerance_grad, nullopt, 0.1);
  OPTION(tolerance_change, nullopt, 0.1);
  OPTION(max_line_search, 25, 3);
  OPTION(max_step, nullopt, 0.1);
  OPTION(hvp, Hvp::Auto, Hvp::Autograd);
  return options.grad_scaler(std::make_shared<GradScaler>());
}

template <class Options>
Options line_search(const Options& options) {
  OPTION(line_search_fn, LineSearch::StrongWolfe, LineSearch::Fixed);
  OPTION(c1, nullopt, 0.1);
  OPTION(c2, nullopt, 0.1);
  OPTION(self_concordance, 2, 1);
  return iterative(options);
}

template <class Options>
Options trust_region(const Options& options) {
  OPTION(trust_radius, 1, 2);
  OPTION(eta, 1e-4, 0.1);
  return iterative(options);
}

template <class Options>
Options dense(const Options& options) {
  OPTION(max_dense_bytes, int64_t{1} << 32U, 100);
  return options;
}

template <class Options>
Options sampling(const Options& options) {
  OPTION(radius, 0.01, 1);
  OPTION(seed, 0, 1);
  return options;
}

template <class Options>
void sampled(const Options& options) {
  OPTION(history_size, 10, 3);
  OPTION(pairs, Pairs::GradientDifference, Pairs::Hvp);
  sampling(options);
}

void limited_memory() {
  {
    auto options = line_search(common<LBFGS, LBFGSOptions>());
    OPTION(history_size, 100, 3);
    OPTION(initial_scaling, true, false);
    OPTION(pairs, Pairs::Step, Pairs::Hvp);
    OPTION(damping, false, true);
    OPTION(history_dtype, nullopt, torch::kBFloat16);
    REQUIRE(!options.bounds());
  }
  {
    auto options = line_search(common<MLBFGS, MLBFGSOptions>());
    OPTION(beta, 0.9, 0.5);
    OPTION(history_size, 50, 3);
    OPTION(initial_scaling, true, false);
    OPTION(damping, true, false);
  }
  {
    // This default was 0.03. CHANGELOG.md explains the change.
    auto options = common<StochasticMLBFGS, StochasticMLBFGSOptions>(0.01);
    OPTION(momentum, 0.9, 0.5);
    OPTION(beta, 0.99, 0.5);
    OPTION(update_period, 50, 3);
    OPTION(history_size, 10, 3);
    OPTION(damping, true, false);
    OPTION(min_curvature, 0.3, 0.5);
    OPTION(max_curvature, 1.5, 2);
  }
  {
    auto options = trust_region(common<LSR1, LSR1Options>());
    OPTION(history_size, 10, 3);
  }
  sampled(line_search(common<SampledLBFGS, SampledLBFGSOptions>()));
  sampled(trust_region(common<SampledLSR1, SampledLSR1Options>()));
}

void dense_models() {
  {
    auto options = dense(sampling(line_search(common<NAQ, NAQOptions>())));
    OPTION(momentum, 0.8, 0.5);
    OPTION(history_size, nullopt, 3);
    OPTION(pairs, Pairs::Step, Pairs::GradientDifference);
    OPTION(restart, true, false);
    OPTION(initial_scaling, nullopt, true);
  }
  {
    auto options = dense(line_search(common<BFGS, BFGSOptions>()));
    OPTION(update, Update::BFGS, Update::DFP);
    OPTION(phi, 0.5, 1);
    OPTION(initial_scaling, nullopt, true);
    OPTION(self_scaling, false, true);
    OPTION(pairs, Pairs::Step, Pairs::Hvp);
  }
  {
    auto options = dense(line_search(common<SSBroyden, SSBroydenOptions>()));
    OPTION(initial_scaling, nullopt, true);
  }
  dense(trust_region(common<SR1, SR1Options>()));
  dense(line_search(common<Newton, NewtonOptions>()));
}

void first_order() {
  {
    auto options = line_search(common<NonlinearCG, NonlinearCGOptions, false>());
    OPTION(formula, Formula::PRPlus, Formula::FR);
    REQUIRE(!options.restart());
    REQUIRE(options.restart(Restart::every(3)).restart().value_or(Restart{}).period == 3);
    REQUIRE(!options.restart(Restart::powell()).restart().value_or(Restart{3}).period);
  }
  {
    auto options = line_search(common<GradientDescent, GradientDescentOptions, false>());
    OPTION(momentum, 0, 0.5);
    OPTION(nesterov, false, true);
  }
}

void bounds_and_minimize() {
  const Tensor x0 = start().detach();
  const Tensor half = torch::full({2}, 0.5, torch::kDouble);
  REQUIRE(Bound().value().isNone() && Bound(c10::IValue(1.0)).value().toDouble() == 1);
  for (const Bound& upper : {Bound(0.5), Bound(half), Bound(std::vector<Bound>{0.5})}) {
    const Bounds bounds = {.lower = nullopt, .upper = upper};
    REQUIRE(minimize(distance, x0, LBFGSOptions().bounds(bounds)).x.equal(half));
  }
  const MinimizeResult result = minimize<BFGS>(distance, x0);
  const auto [x, fun, jac, success, status, message, nit, nfev, njev, nhev] =
      std::tie(result.x, result.fun, result.jac, result.success, result.status, result.message,
               result.nit, result.nfev, result.njev, result.nhev);
  REQUIRE(x.allclose(x0 + 1) && fun < 1e-12 && jac.allclose(x0) && success);
  REQUIRE(status == Status::GradientTolerance && !message.empty());
  REQUIRE(nit > 0 && nfev > nit && njev == nfev && nhev == 0);
}

void reports_and_facts() {
  int64_t calls = 0;
  const Tensor x = start();
  LBFGS optimizer({x}, LBFGSOptions().callback([&](const Report& /*report*/) { ++calls; }));
  optimizer.step([&] { return distance(x); });
  const Report& report = optimizer.report();
  REQUIRE(report.converged && report.loss < 1e-12 && report.grad_norm < 1e-6);
  REQUIRE(report.iterations == calls && report.total_iterations == calls);
  REQUIRE(report.evaluations > calls && report.total_evaluations == report.evaluations);
  REQUIRE(report.hvps + report.skipped_pairs + report.restarts == 0);
  REQUIRE(report.total_hvps + report.total_skipped_pairs + report.total_restarts == 0);
  std::ostringstream text;
  text << report.status << report;
  REQUIRE(text.str().starts_with(to_string(report.status)) && text.str().ends_with(report.message));
  REQUIRE(to_string(Status::LineSearchFailed) == "line_search_failed");

  const auto [scale, growth_factor, backoff_factor, growth_interval] = GradScaler();
  REQUIRE(scale == 65536 && growth_factor == 2 && backoff_factor == 0.5 && growth_interval == 2000);
  const BuildInfo info = build_info();
  REQUIRE(!info.version.empty() && !info.torch_version.empty() && !info.cpu_kernel.empty());
  REQUIRE(info.cuda_architectures.find(';') == std::string::npos);
}

}  // namespace

int main() try {
  limited_memory();
  dense_models();
  first_order();
  bounds_and_minimize();
  reports_and_facts();
  std::cout << "passed\n";
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
