"""Two classes on either side of a sine curve (Berahas, Jahani and Takáč 2019).

The network is six layers deep and two units wide, so its loss is mostly plateaus and saddle points.
Each method gets the same number of gradients and Hessian products together, from the same starts.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

import torchqn
from support import harness

# The seed of the authors' own starting point. The other starts take the seeds after it.
FIRST_SEED = 67

METHODS: dict[str, Callable[..., torchqn.Optimizer]] = {
    "SampledLSR1, Option II": partial(torchqn.SampledLSR1, pairs="hvp"),
    "SampledLSR1, Option I": torchqn.SampledLSR1,
    "SampledLBFGS, Option II": partial(torchqn.SampledLBFGS, pairs="hvp"),
    "BFGS": partial(torchqn.BFGS, shrink=False),
    "LBFGS": torchqn.LBFGS,
}


def scores(weights: Tensor, points: Tensor) -> Tensor:
    """Each layer has six of the 36 weights: a 2 by 2 matrix by rows, and then its bias."""
    for depth, layer in enumerate(weights.view(6, 3, 2)):
        points = torch.addmm(layer[2], points.sigmoid() if depth else points, layer[:2])
    return points


class Sine:
    def __init__(self, seed: int, device: torch.device | str = "cpu") -> None:
        t = torch.arange(50, dtype=torch.float64, device=device).repeat(2) / 50
        self.labels = (torch.arange(100, device=device) < 50).long()
        self.points = self._points_at(t)
        self.unseen_points = self._points_at(t + 0.01)
        start = np.random.RandomState(seed).randn(36)
        self.weights = torch.tensor(start, device=device, requires_grad=True)

    def _points_at(self, t: Tensor) -> Tensor:
        return torch.stack([t, (8 * t).sin() + 0.8 * (2 * self.labels - 1).double()], 1)

    def loss(self) -> Tensor:
        return torch.nn.functional.cross_entropy(scores(self.weights, self.points), self.labels)

    def accuracy(self, points: Tensor | None = None) -> float:
        guesses = scores(self.weights, self.points if points is None else points).argmax(1)
        return (guesses == self.labels).double().mean().item()

    def train(self, method: Callable[..., torchqn.Optimizer], cost: int) -> "Sine":
        with warnings.catch_warnings():
            # A run that is stuck on a plateau says so. Here its accuracy tells.
            warnings.filterwarnings("ignore", "torchqn.*stopped with status")
            harness.trace_step(method([self.weights], max_iter=cost), self.loss, cost)
        return self


def main() -> None:
    parser = harness.command_line(__doc__)
    parser.add_argument("--starts", type=harness.count, default=10, help="for each method")
    parser.add_argument("--cost", type=harness.count, default=3000, help="of each run")
    arguments = parser.parse_args()
    torch.set_num_threads(1)

    runs = {}
    for name, method in METHODS.items():
        harness.progress(name)
        runs[name] = [
            Sine(FIRST_SEED + start, arguments.device).train(method, arguments.cost)
            for start in range(arguments.starts)
        ]
    accuracies = {name: [run.accuracy() for run in own] for name, own in runs.items()}
    rows = [
        (
            name,
            accuracies[name].count(1),
            harness.median_and_worst(run.loss().item() for run in own),
            harness.median_and_worst((run.accuracy(run.unseen_points) for run in own), ".0%", min),
        )
        for name, own in runs.items()
    ]
    separated = f"separated, of {arguments.starts}"
    harness.print_table(("method", separated, "loss (worst)", "unseen accuracy (worst)"), rows)

    t, height = torch.linspace(0, 1, 200).double(), torch.linspace(-2, 2, 200).double()
    grid = torch.cartesian_prod(t, height)
    with harness.figure(arguments.plots, "sine", 3) as (*boundaries, spread):
        for panel, name in zip(boundaries, ("SampledLSR1, Option II", "LBFGS"), strict=True):
            first = runs[name][0]
            shares = scores(first.weights.detach().cpu(), grid).softmax(1)[:, 1].view(200, 200)
            panel.contourf(t, height, shares.T, [-1, 0.5, 2], cmap="coolwarm", alpha=0.4)
            panel.scatter(*first.points.cpu().T, s=12, c=first.labels.cpu(), cmap="coolwarm")
            panel.set(title=f"{name}, from the first start")
        for row, own in enumerate(accuracies.values()):
            spread.plot(own, row + np.linspace(-0.25, 0.25, len(own)), "o", markersize=4)
        spread.set_yticks(range(len(accuracies)), list(accuracies))
        spread.set(
            xlabel=f"accuracy at a cost of {arguments.cost}", ylim=(len(accuracies) - 0.5, -0.5)
        )


if __name__ == "__main__":
    harness.run(main)
