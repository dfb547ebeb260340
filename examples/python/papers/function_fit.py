"""Fits 1 + (x + 2x^2) sin(-x^2) on [-4, 4] with a 1-7-1 tanh network, as in Miletić (2021).

Inputs and targets are scaled to [-1, 1], and the loss is half the mean squared residual. The
error is the same measure halfway between the training points.
"""

from collections.abc import Callable
from functools import partial
from statistics import median

import torch
from torch import Tensor

import torchqn
from support import harness, networks

_armijo = {"line_search_fn": "armijo", "c1": 1e-3}
METHODS: dict[str, Callable[..., torchqn.Optimizer]] = {
    "BFGS": partial(torchqn.BFGS, shrink=False, **_armijo),
    "NAQ": partial(torchqn.NAQ, shrink=False, **_armijo),
    "NAQ, no restart": partial(torchqn.NAQ, restart=False, shrink=False, **_armijo),
    "NAQ, strong Wolfe": torchqn.NAQ,
    "LBFGS": partial(torchqn.LBFGS, history_size=5, **_armijo),
    "SampledLBFGS": partial(torchqn.SampledLBFGS, history_size=5, radius=0.1, **_armijo),
    "SampledLSR1": partial(torchqn.SampledLSR1, history_size=5, radius=0.1),
    "LSR1": torchqn.LSR1,
}


class Fit:
    def __init__(self, seed: int, device: torch.device | str = "cpu") -> None:
        x = torch.arange(799, dtype=torch.float64, device=device)[:, None] * 0.01 - 4
        y = 1 + (x + 2 * x**2) * torch.sin(-(x**2))
        least, most = y[::2].aminmax()
        scaled = 2 * (y - least) / (most - least) - 1
        self.inputs, self.targets = x[::2] / 4, scaled[::2]
        self._unseen = x[1::2] / 4, scaled[1::2]
        self.model = networks.perceptron((1, 7, 1), glorot=True).double()
        torch.manual_seed(seed)
        for weight in self.model.parameters():
            torch.nn.init.uniform_(weight, -0.5, 0.5)
        self.model.to(device)

    def loss(self) -> Tensor:
        return torch.nn.functional.mse_loss(self.model(self.inputs), self.targets) / 2

    def error(self) -> float:
        inputs, targets = self._unseen
        return torch.nn.functional.mse_loss(self.model(inputs), targets).item() / 2

    def train(self, method: Callable[..., torchqn.Optimizer], iterations: int) -> harness.Trace:
        optimizer = method(
            self.model.parameters(), max_iter=iterations, tolerance_grad=0, tolerance_change=0
        )
        return harness.trace_step(optimizer, self.loss)


def main() -> None:
    parser = harness.command_line(__doc__)
    parser.add_argument("--seeds", type=harness.count, default=5, help="starts for each method")
    parser.add_argument("--iterations", type=harness.count, default=2000, help="for each run")
    arguments = parser.parse_args()
    torch.set_num_threads(1)

    rows = []
    with harness.figure(arguments.plots, "function_fit", 2) as (errors, curves):
        for name, method in METHODS.items():
            runs = []
            for seed in range(arguments.seeds):
                harness.progress(f"{name}, seed {seed}")
                fit = Fit(seed, arguments.device)
                runs.append((fit.train(method, arguments.iterations), fit))
            runs.sort(key=lambda run: run[0].losses[-1])
            losses = harness.median_and_worst((trace.losses[-1] for trace, _ in runs), ".4f")
            unseen = harness.median_and_worst((fit.error() for _, fit in runs), ".4f")
            evaluations = round(median(trace.evaluations[-1] for trace, _ in runs))
            rows.append((name, losses, unseen, evaluations))
            trace, fit = runs[len(runs) // 2]
            errors.semilogy(trace.losses, label=name)
            curves.plot(fit.inputs.cpu(), fit.model(fit.inputs).detach().cpu())
        curves.plot(fit.inputs.cpu(), fit.targets.cpu(), "k:", label="target")
        curves.set(xlabel="x / 4", title="fit of the median run")
        errors.set(xlabel="iterations", title="loss of the median run")
        harness.print_table(("method", "loss (worst)", "error (worst)", "evaluations"), rows)


if __name__ == "__main__":
    harness.run(main)
