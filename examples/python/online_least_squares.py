"""Stochastic adaptive methods with growing batches (Gao and Goldfarb 2018, Appendix A).

Each iteration draws new samples X ~ N(0, S) and Y = X'b + noise, where S is A'A for the features A
of a LIBSVM file, and b is sparse. The objective is E(Y - X'w)^2 + |w|^2 / 2p, for p features.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import harness
import torchqn
from data_files import read_libsvm


class Stream:
    def __init__(self, path: Path, device: torch.device | str = "cpu") -> None:
        features = read_libsvm(path)[0].to_dense().to(device)
        # Not divided by the number of rows: that gives the paper's largest eigenvalue for w8a.
        covariance = features.T @ features
        print(f"The largest eigenvalue of S is {torch.linalg.eigvalsh(covariance)[-1]:.3g}")
        self.size = len(covariance)
        values, vectors = torch.linalg.eigh(covariance)
        self._root = vectors * values.clamp(min=0).sqrt()
        torch.manual_seed(0)
        self._truth = torch.randn_like(values) * (torch.rand_like(values) < 0.2)
        self._hessian = 2 * covariance + torch.eye(self.size, device=device) / self.size
        self._solution = torch.linalg.solve(self._hessian, 2 * covariance @ self._truth)
        self.lipschitz = 2 * values[-1].item() + 1 / self.size

    def _loss(self, w: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return (y - x @ w).square().mean() + w.dot(w) / (2 * self.size)

    def gaps(
        self, method: Callable[..., torchqn.Optimizer], iterations: int, growth: float
    ) -> list[float]:
        """How far the true objective is above its minimum after each iteration."""
        torch.manual_seed(1)
        w = torch.zeros_like(self._truth, requires_grad=True)
        optimizer = method([w], max_iter=1)
        gaps = []
        for iteration in range(iterations):
            samples = max(1, int(self.size / 2 * growth ** (iteration // 50)))
            x = w.new_empty(samples, self.size).normal_() @ self._root.T
            y = x @ self._truth + w.new_empty(samples).normal_()
            optimizer.step(partial(self._loss, w, x, y))
            error = w.detach() - self._solution
            gaps.append((error @ self._hessian @ error).item() / 2)
        return gaps


def main() -> None:
    parser = harness.command_line(__doc__)
    harness.add_data_argument(parser, "file", "in LIBSVM's format", "libsvm", "w8a")
    parser.add_argument("--iterations", type=harness.count, default=400, help="for each method")
    parser.add_argument(
        "--growth", type=float, default=1.05, help="of the batch, every 50 iterations"
    )
    arguments = parser.parse_args()
    stream = Stream(arguments.file, arguments.device)

    fixed = {"line_search_fn": None, "lr": 1 / stream.lipschitz}
    bfgs = partial(torchqn.BFGS, pairs="hvp", initial_scaling=False)
    methods: dict[str, Callable[..., torchqn.Optimizer]] = {
        "SBFGS-A": partial(bfgs, line_search_fn="adaptive"),
        "SBFGS, step 1/L": partial(bfgs, **fixed),
        "SN-A": partial(torchqn.Newton, line_search_fn="adaptive"),
        "SGD-A": partial(torchqn.GradientDescent, line_search_fn="adaptive"),
        "SGD, step 1/L": partial(torchqn.GradientDescent, **fixed),
        "SGD, step 0.1/L": partial(
            torchqn.GradientDescent, line_search_fn=None, lr=0.1 / stream.lipschitz
        ),
    }
    rows = []
    with harness.figure(arguments.plots, "online_least_squares") as (panel,):
        for name, method in methods.items():
            harness.progress(name)
            gaps = stream.gaps(method, arguments.iterations, arguments.growth)
            rows.append((name, gaps[len(gaps) // 10], sum(gaps[-50:]) / len(gaps[-50:])))
            panel.semilogy(gaps, label=name, linewidth=0.8)
        panel.set(xlabel="iterations", ylabel="objective above its minimum")
        harness.print_table(("method", "gap after a tenth", "mean gap of the last 50"), rows)


if __name__ == "__main__":
    harness.run(main)
