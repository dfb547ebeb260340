#include <gtest/gtest.h>
#include <torch/optim/lbfgs.h>
#include <torch/optim/schedulers/step_lr.h>

#include <thread>

#include "support/optimizers.h"
#include "support/refuses.h"

namespace torchqn::test {
namespace {

using torch::optim::OptimizerParamGroup;

class EveryOptimizer : public testing::TestWithParam<Recipe> {};

TEST_P(EveryOptimizer, ConvergesInBothPrecisions) {
  for (const at::ScalarType dtype : {at::kFloat, at::kDouble}) {
    const Bowl bowl(at::kCPU, dtype);
    const auto optimizer = GetParam().make(bowl.params);
    bowl.train(*optimizer, 200);
    EXPECT_LT((bowl.values() - 1).abs().max().item<double>(), 1e-3) << optimizer->report();
  }
}

TEST_P(EveryOptimizer, SurvivesAFaultAtAnyEvaluation) {
  for (int faulty = 0; faulty < 24; ++faulty) {
    const Bowl bowl;
    const auto optimizer = GetParam().make(bowl.params);
    limit_iterations(*optimizer, 1);
    int calls = 0;
    const auto closure = [&] {
      const bool is_faulty = calls++ == faulty / 2;
      if (is_faulty && faulty % 2 == 0) {
        throw std::out_of_range("the user's own");
      }
      return is_faulty ? bowl.loss() * std::nan("") : bowl.loss();
    };
    for (int step = 0; step < 8; ++step) {
      const Tensor before = bowl.values().detach();
      try {
        optimizer->step(closure);
      } catch (const std::out_of_range&) {
        // A run that has reached the minimum evaluates once more after its iteration.
        EXPECT_TRUE(bowl.values().equal(before) || optimizer->report().iterations == 1);
      }
    }
    EXPECT_LT(bowl.loss().item<double>(), Bowl().loss().item<double>());
  }
}

INSTANTIATE_TEST_SUITE_P(Each, EveryOptimizer, testing::ValuesIn(all_recipes()),
                         testing::PrintToStringParamName());

TEST(Optimizer, ReturnsTheFirstLossAndReportsTheLast) {
  const Tensor x = rosenbrock_start();
  LBFGS optimizer({x}, LBFGSOptions().max_iter(200));
  torch::optim::Optimizer& base = optimizer;
  EXPECT_NEAR(base.step([&] { return rosenbrock(x); }).item<double>(), 24.2, 1e-12);
  EXPECT_TRUE(optimizer.report().converged);
  EXPECT_EQ(optimizer.report().loss, rosenbrock(x).item<double>());
  EXPECT_TRUE(x.allclose(at::ones_like(x), 1e-6));
}

TEST(Optimizer, HasTheFixedStepIteratesOfLibTorch) {
  const Bowl ours;
  const Bowl theirs;
  LBFGS optimizer(ours.params, LBFGSOptions(0.5).max_iter(10).line_search_fn(LineSearch::Fixed));
  torch::optim::LBFGS peer(theirs.params, torch::optim::LBFGSOptions(0.5).max_iter(10));
  ours.train(optimizer, 1);
  peer.step([&] {
    peer.zero_grad();
    Tensor loss = theirs.loss();
    loss.backward();
    return loss;
  });
  EXPECT_TRUE(ours.values().allclose(theirs.values(), 0, 1e-9));
}

TEST(Optimizer, KeepsEachGroupsOptionsAndInheritsTheRest) {
  const Tensor a = at::zeros({}, at::kDouble).requires_grad_();
  const Tensor b = at::zeros({}, at::kDouble).requires_grad_();
  const Tensor c = at::zeros({}, at::kDouble).requires_grad_();
  LBFGS optimizer(
      {OptimizerParamGroup({a}), OptimizerParamGroup({b}, LBFGSOptions().weight_decay(2).clone())},
      LBFGSOptions().history_size(5));
  EXPECT_TRUE(refuses("agree on history_size", [&] {
    optimizer.add_param_group({{c}, LBFGSOptions().history_size(6).clone()});
  }));
  EXPECT_TRUE(refuses("torchqn::LBFGSOptions",
                      [&] { optimizer.add_param_group({{c}, BFGSOptions().clone()}); }));
  optimizer.add_param_group(
      {{c}, LBFGSOptions().bounds(Bounds{.lower = std::nullopt, .upper = 0.25}).clone()});
  optimizer.step([&] { return (at::stack({a, b, c}) - 1).square().sum(); });
  EXPECT_EQ(optimizer.options(1).history_size(), 5);
  EXPECT_NEAR(a.item<double>(), 1, 1e-7);
  EXPECT_NEAR(b.item<double>(), 0.5, 1e-7);
  EXPECT_EQ(c.item<double>(), 0.25);
}

TEST(Optimizer, FollowsALearningRateScheduler) {
  const Tensor x = at::zeros({}, at::kDouble).requires_grad_();
  GradientDescent optimizer(
      {x}, GradientDescentOptions(1).max_iter(1).line_search_fn(LineSearch::Fixed));
  torch::optim::StepLR scheduler(optimizer, 1, 0.5);
  double distance = 0;
  for (int step = 0; step < 4; ++step) {
    distance += optimizer.options().lr();
    optimizer.step([&] { return -x; });
    scheduler.step();
  }
  EXPECT_LE(optimizer.options().lr(), 0.125);
  EXPECT_EQ(x.item<double>(), distance);
}

TEST(Optimizer, NamesABadOptionAndItsValue) {
  EXPECT_TRUE(
      refuses("history_size must be in [1, 1e+06], got 0", [] { LBFGSOptions().history_size(0); }));
  EXPECT_TRUE(refuses("lr must be at least 0", [] { MLBFGSOptions().lr(std::nan("")); }));
  EXPECT_TRUE(
      refuses("got 'gradient_difference'", [] { BFGSOptions().pairs(Pairs::GradientDifference); }));
  EXPECT_TRUE(refuses("restart", [] { NonlinearCGOptions().restart(Restart::every(0)); }));
  EXPECT_TRUE(refuses("c1 must be below c2", [] {
    const LBFGS optimizer(Bowl().params, LBFGSOptions().c1(0.5).c2(0.4));
  }));
  EXPECT_TRUE(refuses("8000000000000 bytes",
                      [] { const BFGS optimizer({at::empty({1000000}).requires_grad_()}); }));
  EXPECT_TRUE(refuses("needs a closure", [] { LBFGS(Bowl().params).step(); }));
}

TEST(Optimizer, RefusesAStepFromItsOwnClosure) {
  const Bowl bowl;
  LBFGS optimizer(bowl.params);
  EXPECT_TRUE(refuses("own step()", [&] {
    optimizer.step([&] { return optimizer.step([&] { return bowl.loss(); }); });
  }));
  bowl.train(optimizer, 1);
  EXPECT_TRUE(optimizer.report().converged);
}

TEST(Optimizer, StopsWhenItsCallbackAsks) {
  const Bowl bowl;
  LBFGS optimizer(bowl.params, LBFGSOptions().callback(
                                   [](const Report& report) { return report.iterations == 2; }));
  LBFGS moved = std::move(optimizer);
  bowl.train(moved, 1);
  EXPECT_EQ(moved.report().status, Status::Stopped);
  EXPECT_EQ(moved.report().iterations, 2);
}

TEST(Optimizer, LowersTheLossScaleAfterAnOverflow) {
  const Tensor x = at::zeros({4}).requires_grad_();
  const auto scaler = std::make_shared<GradScaler>();
  LBFGS optimizer({x}, LBFGSOptions().grad_scaler(scaler));
  optimizer.step([&] { return (x.to(at::kHalf) - 2).square().to(at::kFloat).sum(); });
  EXPECT_EQ(scaler->scale, 8192);
  EXPECT_TRUE(x.allclose(at::full({4}, 2.0), 1e-3));
}

TEST(Optimizer, IsNotDisturbedByAnotherOnAnotherThread) {
  const auto train = [](const Bowl& bowl) {
    SampledLBFGS optimizer(bowl.params, SampledLBFGSOptions().history_size(2).pairs(Pairs::Hvp));
    bowl.train(optimizer, 2);
  };
  const std::array<Bowl, 3> bowls;
  train(bowls[0]);
  std::thread other(train, std::cref(bowls[1]));
  train(bowls[2]);
  other.join();
  EXPECT_TRUE(bowls[1].values().equal(bowls[0].values()) &&
              bowls[2].values().equal(bowls[0].values()));
}

TEST(Optimizer, OffersItsInverseHessian) {
  const Tensor x = rosenbrock_start();
  Newton optimizer({x}, NewtonOptions().max_iter(1));
  optimizer.step([&] { return rosenbrock(x); });
  const Tensor hessian = torch::tensor({{1330.0, 480.0}, {480.0, 200.0}}, at::kDouble);
  EXPECT_TRUE(optimizer.inverse_hessian_product(hessian[0])
                  .allclose(torch::tensor({1.0, 0.0}, at::kDouble), 0, 1e-12));
  EXPECT_NEAR(optimizer.spectrum().condition_number, at::linalg_cond(hessian).item<double>(), 1e-9);
}

TEST(Minimize, FindsABoundedMinimumAndLeavesTheStart) {
  const Tensor start = rosenbrock_start().detach();
  const Tensor upper = torch::tensor({0.5, 9.0});
  const MinimizeResult result =
      minimize(rosenbrock, start, LBFGSOptions().bounds(Bounds{.lower = {}, .upper = upper}));
  EXPECT_TRUE(result.success);
  EXPECT_TRUE(result.x.allclose(torch::tensor({0.5, 0.25}, at::kDouble), 1e-7));
  EXPECT_TRUE(result.jac.allclose(torch::tensor({-1.0, 0.0}, at::kDouble), 0, 1e-6));
  EXPECT_TRUE(start.equal(rosenbrock_start()));
  EXPECT_LT(minimize<SSBroyden>(rosenbrock, start).fun, 1e-14);
}

TEST(Report, DoesNotClaimConvergenceFarFromTheMinimum) {
  const Tensor x = torch::tensor({-1200.0F, 1000.0F}).requires_grad_();
  LBFGS optimizer({x}, LBFGSOptions().max_iter(5000).max_eval(3000));
  optimizer.step([&] { return rosenbrock(x); });
  EXPECT_TRUE(optimizer.report().loss < 1e-6 || !optimizer.report().converged)
      << optimizer.report();
}

TEST(Report, SaysThatTheLossOfAnotherModelTrainsNothing) {
  const Bowl other;
  LBFGS optimizer(Bowl().params);
  other.train(optimizer, 1);
  EXPECT_FALSE(optimizer.report().converged);
  EXPECT_TRUE(optimizer.report().message.starts_with("Nothing was trained"));
}

TEST(Gradients, MayBeWrittenInPlaceForATensorWithoutRequiresGrad) {
  const Tensor x = at::zeros({2}, at::kDouble);
  const Tensor buffer = x.mutable_grad() = at::zeros_like(x);
  LBFGS optimizer({x});
  optimizer.step([&] {
    x.grad().copy_(2 * (x - 3));
    return (x - 3).square().sum();
  });
  EXPECT_TRUE(optimizer.report().converged && x.allclose(at::full_like(x, 3)));
  EXPECT_TRUE(x.grad().is_same(buffer));
}

TEST(LevenbergMarquardt, FitsALineFromItsResidualsAndGivesTheTextbooksCovariance) {
  const Tensor design = at::randn({20, 2}, at::kDouble);
  const Tensor data = at::randn({20}, at::kDouble);
  const Tensor line = at::zeros({2}, at::kDouble).requires_grad_();
  LevenbergMarquardt optimizer(Tensors{line});
  optimizer.step([&] { return design.mv(line) - data; });
  const Tensor inverse = design.t().mm(design).inverse();
  EXPECT_TRUE(optimizer.report().converged);
  EXPECT_TRUE(line.allclose(inverse.mv(design.t().mv(data)), 1e-6, 1e-8));
  EXPECT_TRUE(optimizer.covariance().allclose(inverse * optimizer.report().loss / 18));
  EXPECT_EQ(optimizer.jacobian_methods(), std::vector{JacobianMethod::OnePass});
}

TEST(LevenbergMarquardt, KeepsToItsBoundsAndTakesKnownErrors) {
  const Tensor design = at::randn({20, 2}, at::kDouble);
  const Tensor data = design.select(1, 0) * 3;
  const Tensor line = at::zeros({2}, at::kDouble).requires_grad_();
  const Tensor upper = (1 - at::arange(2, at::kDouble)) * 9;
  LevenbergMarquardt optimizer(
      Tensors{line}, LevenbergMarquardtOptions().bounds(Bounds{.lower = 0.0, .upper = upper}));
  optimizer.step([&] { return design.mv(line) - data; });
  EXPECT_TRUE(line.allclose(upper / 3));
  const Tensor variances = (upper / 9) / design.square().sum(0);
  EXPECT_TRUE(optimizer.covariance(/*absolute_sigma=*/true).allclose(variances.diag()));
}

TEST(LevenbergMarquardt, RefusesAClosureThatHasFreedItsGraph) {
  const Tensor x = rosenbrock_start();
  LevenbergMarquardt optimizer(Tensors{x}, LevenbergMarquardtOptions().max_iter(100));
  const auto step = [&](bool retain_graph) {
    optimizer.step([&] {
      Tensor loss = rosenbrock(x);
      loss.backward({}, retain_graph);
      return loss;
    });
  };
  EXPECT_TRUE(refuses("without calling backward()", [&] { step(false); }));
  EXPECT_TRUE(x.equal(rosenbrock_start()));
  step(true);
  EXPECT_TRUE(x.allclose(at::ones_like(x)));
}

TEST(Differentiable, SolutionsHaveTheGradientsOfTheirClosedForms) {
  const at::Tensor size = at::full({}, 3, at::kDouble).requires_grad_();
  const auto losses = [&](const at::Tensor& x) {
    return ((x - 1).square() + (size * x.square())).sum(-1);
  };
  minimize(losses, at::zeros({2}, at::kDouble), {}, /*differentiable=*/true).x.sum().backward();
  EXPECT_NEAR(size.grad().item<double>(), -2.0 / 16, 1e-7);
  size.mutable_grad().zero_();
  minimize_batch([&](const at::Tensor& x, at::TensorList) { return losses(x); },
                 at::zeros({5, 1}, at::kDouble), {}, BatchOptions().differentiable(true))
      .fun.sum()
      .backward();
  EXPECT_NEAR(size.grad().item<double>(), 5.0 / 16, 1e-7);
}

TEST(SparseFit, HasTheMeansOfItsGroupsAndTheirErrors) {
  const at::Tensor data = at::randn({600, 4}, at::kDouble);
  const at::Tensor means = at::zeros({600, 1}, at::kDouble).requires_grad_();
  LevenbergMarquardt optimizer({means});
  optimizer.step([&] { return means - data; });
  EXPECT_EQ(optimizer.jacobian_methods(), std::vector{JacobianMethod::Sparse});
  EXPECT_TRUE(means.allclose(data.mean(1, true), 1e-6, 1e-7));
  EXPECT_TRUE(optimizer.standard_errors().allclose((data.var(1).mean() / 4).sqrt()));
}

TEST(TunedDecay, FindsTheNoise) {
  const at::Tensor x = at::randn({400, 20}, at::kDouble);
  const at::Tensor y = x.select(1, 0) + (0.5 * at::randn({400}, at::kDouble));
  const at::Tensor w = at::zeros({20}, at::kDouble).requires_grad_();
  LevenbergMarquardt optimizer({w},
                               LevenbergMarquardtOptions().tune_weight_decay(true).max_iter(100));
  optimizer.step([&] { return x.mv(w) - y; });
  EXPECT_TRUE(optimizer.report().converged);
  EXPECT_NEAR(optimizer.report().noise.value_or(0), 0.5, 0.07);
}

TEST(ErrorBars, ComeWithTheResultOfAnyMethod) {
  const at::Tensor sample = at::randn({200}, at::kDouble);
  const auto loss = [&](const at::Tensor& p) {
    return (p[1] + (((sample - p[0]) / p[1].exp()).square() / 2)).sum();
  };
  const MinimizeResult result = minimize(loss, at::zeros({2}, at::kDouble));
  const auto deviation = sample.std(/*unbiased=*/false).item<double>();
  const at::Tensor expected = at::tensor({deviation, std::sqrt(0.5)}, at::kDouble) / std::sqrt(200);
  EXPECT_TRUE(result.standard_errors().allclose(expected, 1e-4));
  EXPECT_TRUE(result.covariance(false, LossKind::ChiSquare)
                  .diagonal()
                  .allclose(2 * expected.square(), 1e-4));
  EXPECT_TRUE(result.standard_errors([](const at::Tensor& p) { return p[1].exp(); })
                  .allclose(deviation * expected[1], 1e-4));

  const at::Tensor mean = at::zeros({1}, at::kDouble).requires_grad_();
  LevenbergMarquardt optimizer({mean});
  optimizer.step([&] { return mean - sample; });
  EXPECT_TRUE(optimizer.standard_errors([&] { return mean.clone(); }, {.noise = true})
                  .allclose(sample.std() * std::sqrt(1 + (1.0 / 200))));
}

}  // namespace
}  // namespace torchqn::test
