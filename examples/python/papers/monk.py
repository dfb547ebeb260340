"""The CG formulas and L-BFGS on the MONK problems, from the starts of Cudazzo and Volpi (2020).

The network is 17-4-1 with sigmoids, and the loss is the mean squared error plus 1e-4 |w|^2.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchqn
from support import harness
from support.data_files import read_monks

# For each problem, the authors' seed, the gradient norm that they stop near, and their options.
SEEDS = {1: 6, 2: 189, 3: 783}
GRADIENT_NORMS = {1: 3e-5, 2: 3e-5, 3: 1e-5}


def methods(problem: int) -> dict[str, Callable[..., torchqn.Optimizer]]:
    fr, pr, hs = {1: (0.3, 0.4, 0.6), 2: (0.3, 0.1, 0.1), 3: (0.1, 0.1, 0.3)}[problem]
    cg = torchqn.NonlinearCG
    return {
        "FR": partial(cg, formula="fr", c2=fr, restart=6 if problem == 3 else 3),
        "PR": partial(cg, formula="pr", c2=pr),
        "PR+": partial(cg, formula="pr+", c2=pr),
        "HS": partial(cg, formula="hs", c2=hs),
        "HS+": partial(cg, formula="hs+", c2=hs),
        "L-BFGS": partial(torchqn.LBFGS, history_size=20 if problem == 2 else 30),
    }


class Monk:
    def __init__(self, folder: Path, problem: int, device: torch.device | str = "cpu") -> None:
        self.train = [part.to(device) for part in read_monks(folder / f"monks-{problem}.train")]
        self.test = [part.to(device) for part in read_monks(folder / f"monks-{problem}.test")]
        random = np.random.RandomState(SEEDS[problem])
        first, second = (17**-0.5, 0.5) if problem == 2 else (0.003, 0.003)
        starts = random.uniform(-first, first, (18, 4)), random.uniform(-second, second, (5, 1))
        # Row 0 of each is the bias.
        self.weights = [torch.tensor(start, device=device, requires_grad=True) for start in starts]

    def predict(self, values: Tensor) -> Tensor:
        for weight in self.weights:
            values = torch.sigmoid(values @ weight[1:] + weight[0])
        return values

    def loss(self) -> Tensor:
        inputs, targets = self.train
        penalty = sum(weight.square().sum() for weight in self.weights)
        return (self.predict(inputs) - targets).square().mean() + 1e-4 * penalty

    def gradient_norm(self) -> float:
        gradients = torch.autograd.grad(self.loss(), self.weights)
        return float(torch.nn.utils.get_total_norm(gradients))

    def accuracy(self) -> float:
        inputs, targets = self.test
        return (self.predict(inputs).round() == targets).double().mean().item()


def main() -> None:
    parser = harness.command_line(__doc__)
    harness.add_data_argument(parser, "folder", "with monks-1.train and the like", "monks")
    arguments = parser.parse_args()
    torch.set_num_threads(1)

    rows = []
    with harness.figure(arguments.plots, "monk", 3) as panels:
        for problem, panel in zip(SEEDS, panels, strict=True):
            for name, method in methods(problem).items():
                harness.progress(f"MONK {problem}, {name}")
                monk = Monk(arguments.folder, problem, arguments.device)

                # The start is beside a saddle with a loss of 0.25, where the gradient is small too.
                def is_done(
                    report: torchqn.Report, monk: Monk = monk, problem: int = problem
                ) -> bool:
                    return report.loss < 0.2 and monk.gradient_norm() < GRADIENT_NORMS[problem]

                optimizer = method(monk.weights, max_iter=2000, callback=is_done)
                trace = harness.trace_step(optimizer, monk.loss)
                counts = len(trace.losses), trace.evaluations[-1]
                rows.append((problem, name, trace.losses[-1], *counts, f"{monk.accuracy():.1%}"))
                panel.loglog(range(1, len(trace.losses) + 1), trace.losses, label=name)
            panel.set(xlabel="iterations", ylabel="loss", title=f"MONK {problem}")
        header = "problem", "method", "loss", "iterations", "evaluations", "test accuracy"
        harness.print_table(header, rows)


if __name__ == "__main__":
    harness.run(main)
