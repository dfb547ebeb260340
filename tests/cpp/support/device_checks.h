// What every optimizer must do on a device other than the CPU. These run on the simulated device
// and on CUDA, and throw if they fail, since a machine with a GPU may have no GoogleTest.
#pragma once

#include "support/optimizers.h"

namespace torchqn::test {

/// CUDA has a generator of its own.
inline bool draws_other_samples(const Recipe& recipe, at::Device device) {
  return device.is_cuda() && recipe.name.starts_with("Sampled");
}

inline void check_convergence(const Recipe& recipe, at::Device device) {
  const Bowl bowl(device);
  const auto optimizer = recipe.make(bowl.params);
  for (int step = 0;
       step < 400 && !optimizer->report().converged && !(optimizer->report().grad_norm < 1e-6);
       ++step) {
    bowl.train(*optimizer, 1);
  }
  TORCH_CHECK((bowl.values() - 1).abs().max().item<double>() < 1e-4, optimizer->report());
}

inline void check_state_from_another_device(const Recipe& recipe, at::Device device) {
  const Bowl on_host;
  const auto first = recipe.make(on_host.params);
  limit_iterations(*first, 1);
  on_host.train(*first, 4);

  const Bowl bowl(device);
  bowl.take_values_of(on_host);
  const auto second = recipe.make(bowl.params);
  load_bytes(*second, saved_bytes(*first));
  const Bowl back;
  back.take_values_of(on_host);
  const auto third = recipe.make(back.params);
  load_bytes(*third, saved_bytes(*second));

  on_host.train(*first, 1);
  bowl.train(*second, 1);
  back.train(*third, 1);
  TORCH_CHECK(back.values().equal(on_host.values()));
  TORCH_CHECK(second->report().total_iterations == first->report().total_iterations);
  TORCH_CHECK(draws_other_samples(recipe, device) ||
              bowl.values().cpu().allclose(on_host.values(), 1e-9));
}

inline void check_model_after_a_move(const Recipe& recipe, at::Device device) {
  const Bowl stays;
  Bowl moves;
  const std::array optimizers = {recipe.make(stays.params), recipe.make(moves.params)};
  for (const auto& optimizer : optimizers) {
    limit_iterations(*optimizer, 1);
  }
  stays.train(*optimizers[0], 5);
  moves.train(*optimizers[1], 4);
  moves.weights = moves.weights.to(device);
  for (const Tensor& parameter : moves.params) {
    parameter.mutable_grad().reset();
    // As set_data does when a model goes to a GPU. That function knows only torch's own devices.
    parameter.unsafeGetTensorImpl()->shallow_copy_from(
        parameter.detach().to(device).getIntrusivePtr());
  }
  moves.train(*optimizers[1], 1);
  TORCH_CHECK(draws_other_samples(recipe, device) ||
              moves.values().cpu().allclose(stays.values(), 1e-9));
}

/// Lines whose slopes are bounded, in enough problems for several blocks of threads.
inline void check_batch(BatchMethod method, at::Device device) {
  constexpr int64_t kProblems = 300;
  const Tensor times = at::linspace(-1, 1, 9, at::kDouble).to(device);
  const Tensor slopes = at::linspace(-2, 2, kProblems, at::kDouble).unsqueeze(1);
  const auto misfit = [&](const Tensor& x, at::TensorList data) {
    return (x.slice(1, 0, 1) + (x.slice(1, 1) * times) - data[0]).square().sum(1);
  };
  const BatchResult result =
      minimize_batch(misfit, at::zeros({kProblems, 2}, at::kDouble).to(device),
                     {0.5 + (slopes.to(device) * times)},
                     BatchOptions().method(method).bounds(Bounds{.lower = -1.0, .upper = 1.0}));
  TORCH_CHECK(result.success.all().item<bool>(), result);
  const Tensor expected = at::cat({at::full_like(slopes, 0.5), slopes.clamp(-1, 1)}, 1);
  TORCH_CHECK(result.x.cpu().allclose(expected, 0, 1e-5));
}

}  // namespace torchqn::test
