"""The seven methods of Gao and Goldfarb (2018) on logistic regression, for any LIBSVM file.

-A is the curvature-adaptive step, -H the hybrid one and -LS an Armijo-Wolfe search. The loss is
scaled to be standard self-concordant, and a run ends when its gradient's 2-norm is below 1e-7.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchqn
from support import harness
from support.data_files import read_libsvm


class _Product(torch.autograd.Function):
    """A constant sparse matrix times a vector. It keeps the transpose, as torch's own does not."""

    @staticmethod
    def forward(context: Any, vector: Tensor, matrix: Tensor, transpose: Tensor) -> Tensor:
        context.matrices = transpose, matrix
        return matrix @ vector

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradient, *context.matrices), None, None


def _compressed(matrix: Tensor) -> Tensor:
    """By rows, with the 32-bit indices that torch would otherwise make for every product."""
    rows = matrix.to_sparse_csr()
    indices = rows.crow_indices().int(), rows.col_indices().int()
    return torch.sparse_csr_tensor(*indices, rows.values(), rows.shape, check_invariants=True)


class Logistic:
    """The mean logistic loss with a constant feature, plus |w|^2 / 2N."""

    def __init__(self, path: Path, device: torch.device | str = "cpu") -> None:
        features, labels = read_libsvm(path)
        self.rows = len(labels)
        features = torch.cat([features, torch.ones_like(labels)[:, None].to_sparse()], 1).coalesce()
        self.size = features.shape[1]
        # B^2 N / 4, for the largest norm B of a row (Zhang and Xiao 2015).
        self.scale = features.square().sum(1).values().max().item() * self.rows / 4
        signed = (features * labels[:, None]).to(device)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            self._matrices = _compressed(signed), _compressed(signed.t())

    def start(self) -> Tensor:
        return torch.zeros(
            self.size, dtype=torch.float64, device=self._matrices[0].device, requires_grad=True
        )

    def loss(self, w: Tensor) -> Tensor:
        margins = _Product.apply(w, *self._matrices)
        return (w.dot(w) / 2 - torch.nn.functional.logsigmoid(margins).sum()) / self.rows

    def solve(
        self, method: Callable[..., torchqn.Optimizer], seconds: float
    ) -> tuple[harness.Trace, bool]:
        """The course of the scaled loss, and whether the gradient became small enough in time."""
        w = self.start()

        def is_solved() -> bool:
            return self.scale * torch.autograd.grad(self.loss(w), w)[0].norm().item() < 1e-7

        # The report has the largest entry, which is a cheap lower bound on the 2-norm.
        def is_done(report: torchqn.Report) -> bool:
            return (report.grad_norm < 1e-7 and is_solved()) or time.perf_counter() > deadline

        optimizer = method(
            [w], max_iter=10**9, tolerance_grad=0, tolerance_change=0, callback=is_done
        )
        deadline = time.perf_counter() + seconds
        return harness.trace_step(optimizer, lambda: self.scale * self.loss(w)), is_solved()


def methods(size: int, scaling: bool) -> dict[str, Callable[..., torchqn.Optimizer]]:
    search = {"line_search_fn": "wolfe", "c1": 0.1, "c2": 0.75}
    bfgs = partial(torchqn.BFGS, initial_scaling=scaling, shrink=False)
    lbfgs = partial(torchqn.LBFGS, initial_scaling=scaling, history_size=min(max(size // 2, 1), 20))
    return {
        "BFGS-A": partial(bfgs, line_search_fn="adaptive"),
        "BFGS-LS": partial(bfgs, **search),
        "BFGS-H": partial(bfgs, line_search_fn="hybrid"),
        "LBFGS-A": partial(lbfgs, line_search_fn="adaptive"),
        "LBFGS-LS": partial(lbfgs, **search),
        "GD-A": partial(torchqn.GradientDescent, line_search_fn="adaptive"),
        "GD-LS": partial(torchqn.GradientDescent, **search),
    }


def main() -> None:
    parser = harness.command_line(__doc__)
    harness.add_data_argument(parser, "file", "in LIBSVM's format", "libsvm", "heart_scale")
    parser.add_argument(
        "--scaling", action=argparse.BooleanOptionalAction, default=False, help="initial scaling"
    )
    parser.add_argument("--seconds", type=float, default=20, help="the limit for each method")
    arguments = parser.parse_args()
    problem = Logistic(arguments.file, arguments.device)

    runs = {}
    for name, method in methods(problem.size, arguments.scaling).items():
        harness.progress(name)
        try:
            runs[name] = problem.solve(method, arguments.seconds)
        except ValueError as error:
            print(f"{name} is left out: {error}")
    lowest = min(trace.losses[-1] for trace, _ in runs.values())
    harness.print_table(
        ("method", "iterations", "converged", "loss", "seconds"),
        [
            (
                name,
                len(trace.losses),
                is_solved,
                f"{trace.losses[-1] / problem.scale:.12f}",
                f"{trace.seconds[-1]:.2f}",
            )
            for name, (trace, is_solved) in runs.items()
        ],
    )
    with harness.figure(arguments.plots, "logistic_regression") as (panel,):
        for name, (trace, _) in runs.items():
            gaps = [max(loss - lowest, 1e-16 * lowest) for loss in trace.losses]
            panel.loglog(trace.seconds, gaps, label=name)
        panel.set(
            xlabel="seconds", ylabel="scaled loss above the lowest", title=arguments.file.name
        )


if __name__ == "__main__":
    harness.run(main)
