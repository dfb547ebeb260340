"""The tools that users already train with."""

import pytest
import torch
from torch import nn

import torchqn
from problems import Bowl, flat, train, variable


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", [torchqn.LBFGS, torchqn.StochasticMLBFGS])
@pytest.mark.slow
def test_lightning_trains_checkpoints_and_resumes(kind, tmp_path):
    lightning = pytest.importorskip("lightning")

    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            torch.manual_seed(0)
            self.layers = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1))

        def training_step(self, batch, index):
            # Returning None is Lightning's way to skip a batch.
            return (
                None
                if index == 1
                else (self.layers(batch)[:, 0] - batch.sum(1).sin()).square().mean()
            )

        def configure_optimizers(self):
            optimizer = kind(
                self.parameters(),
                **({"max_iter": 3} if kind is torchqn.LBFGS else {"update_period": 2, "lr": 0.1}),
            )
            return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)]

    batches = list(torch.randn(4, 64, 2))

    def fit(epochs, **arguments):
        model = Model()
        quiet = {
            "logger": False,
            "enable_checkpointing": False,
            "enable_progress_bar": False,
            "enable_model_summary": False,
        }
        trainer = lightning.Trainer(
            max_epochs=epochs, accelerator="cpu", default_root_dir=tmp_path, **quiet
        )
        trainer.fit(model, torch.utils.data.DataLoader(batches, batch_size=None), **arguments)
        return model, trainer

    fit(3)[1].save_checkpoint(tmp_path / "half.ckpt")
    resumed, unbroken = fit(6, ckpt_path=tmp_path / "half.ckpt")[0], fit(6)[0]
    assert torch.equal(flat(resumed.parameters()), flat(unbroken.parameters()))
    assert unbroken.training_step(batches[0], 0) < Model().training_step(batches[0], 0) / 2


def test_a_scheduler_sets_the_step():
    x = variable(0)
    optimizer = torchqn.GradientDescent([x], max_iter=1, line_search_fn=None)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)
    for _ in range(3):
        optimizer.step(lambda: -x.sum())
        scheduler.step()
    assert x.item() == 1 + 0.5 + 0.25


def test_a_scheduler_may_cycle_the_momentum_too():
    results = []
    for kind in (torchqn.StochasticMLBFGS, torch.optim.SGD):
        problem = Bowl()
        optimizer = kind(problem.params, momentum=0.9)
        scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=20)
        for _ in range(20):
            optimizer.zero_grad()
            problem().backward()
            optimizer.step()
            scheduler.step()
        results.append(flat(problem.params))
    torch.testing.assert_close(*results)


def test_step_hooks_run_once_around_each_step():
    problem = Bowl()
    optimizer = torchqn.LBFGS(problem.params, max_iter=2)
    seen = []
    optimizer.register_step_pre_hook(
        lambda own, *_: seen.append(("before", own.report.total_iterations))
    )
    optimizer.register_step_post_hook(
        lambda own, *_: seen.append(("after", own.report.total_iterations))
    )
    train(optimizer, problem, 2)
    assert seen == [("before", 0), ("after", 2), ("before", 2), ("after", 4)]


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.slow
def test_a_compiled_model_trains_and_names_the_way_to_hessian_products():
    model = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1))
    compiled, inputs = torch.compile(model), torch.randn(32, 2)

    def loss():
        return (compiled(inputs)[:, 0] - inputs.sum(1).tanh()).square().mean()

    assert train(torchqn.LBFGS(model.parameters()), loss, 5).loss < 1e-4
    with pytest.raises(RuntimeError, match="hvp='finite_difference'"):
        torchqn.LBFGS(model.parameters(), line_search_fn="adaptive").step(loss)


def test_the_profiler_names_the_phases():
    problem = Bowl()
    with torch.autograd.profiler.profile() as profile:
        torchqn.LBFGS(problem.params, line_search_fn="adaptive", max_iter=3).step(problem)
    phases = {
        f"torchqn::{name}"
        for name in ("closure", "direction", "line_search", "hessian_product", "update")
    }
    assert phases <= {event.name for event in profile.function_events}


@pytest.mark.filterwarnings("ignore:torchqn.*stopped with status")
def test_the_lazy_device_which_has_no_memory_addresses():
    backend = pytest.importorskip("torch._lazy.ts_backend")
    backend.init()
    x = torch.zeros(3).to("lazy").requires_grad_()
    weights = torch.tensor([1.0, 2, 4]).to("lazy")

    def closure():
        torch._lazy.mark_step()
        return (weights * (x - 1) * (x - 1)).sum()

    assert train(torchqn.LBFGS([x], tolerance_grad=1e-4), closure, 1).converged
    assert x.cpu().tolist() == pytest.approx([1, 1, 1], abs=1e-4)
