"""Stochastic adaptive methods with growing batches (Gao and Goldfarb 2018, Appendix A).

Each iteration draws new samples X ~ N(0, S) and Y = X'b + noise, where S is A'A for the features A
of a LIBSVM file, and b is sparse. The objective is E(Y - X'w)^2 + |w|^2 / 2p, for p features.
Each method gets the same iterations, and then goes on for as long as SBFGS-A took over them.
"""

from bisect import bisect
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import mean

import torch
from torch import Tensor

import torchqn
from support import harness
from support.data_files import read_libsvm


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
        self,
        method: Callable[..., torchqn.Optimizer],
        iterations: int,
        seconds: float,
        growth: float,
    ) -> harness.Trace:
        """The true objective above its minimum, until both the iterations and the time are up."""
        torch.manual_seed(1)
        w = torch.zeros_like(self._truth, requires_grad=True)
        optimizer = method([w], max_iter=1)
        trace = harness.Trace()
        while (done := len(trace.losses)) < iterations or trace.seconds[-1] < seconds:
            samples = max(1, int(self.size / 2 * growth ** (done // 50)))
            x = w.new_empty(samples, self.size).normal_() @ self._root.T
            y = x @ self._truth + w.new_empty(samples).normal_()
            optimizer.step(partial(self._loss, w, x, y))
            with trace.paused():
                error = w.detach() - self._solution
                gap = (error @ self._hessian @ error).item() / 2
            trace.add(done + 1, gap)
        return trace


def level(trace: harness.Trace, iterations: int) -> float:
    """The mean gap of the 50 iterations up to this one."""
    return mean(trace.losses[: max(iterations, 1)][-50:])


def main() -> None:
    parser = harness.command_line(__doc__)
    harness.add_data_argument(parser, "file", "in LIBSVM's format", "libsvm", "w8a")
    parser.add_argument("--iterations", type=harness.count, default=2000, help="for each method")
    parser.add_argument(
        "--growth", type=float, default=1.05, help="of the batch, every 50 iterations"
    )
    arguments = parser.parse_args()
    stream = Stream(arguments.file, arguments.device)

    fixed = {"line_search_fn": None, "lr": 1 / stream.lipschitz}
    bfgs = partial(torchqn.BFGS, pairs="hvp", initial_scaling=False, shrink=False)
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
    iterations = arguments.iterations
    traces, seconds = {}, 0.0
    for name, method in methods.items():
        harness.progress(name)
        traces[name] = stream.gaps(method, iterations, seconds, arguments.growth)
        seconds = seconds or traces[name].seconds[-1]
    harness.print_table(
        (
            "method",
            f"gap after {iterations} iterations",
            "their seconds",
            f"gap after {seconds:.0f} s",
        ),
        [
            (
                name,
                level(trace, iterations),
                f"{trace.seconds[iterations - 1]:.1f}",
                level(trace, bisect(trace.seconds, seconds)),
            )
            for name, trace in traces.items()
        ],
    )
    with harness.figure(arguments.plots, "online_least_squares", 2) as (by_iterations, by_time):
        for name, trace in traces.items():
            by_iterations.semilogy(trace.losses[:iterations], label=name, linewidth=0.8)
            by_time.semilogy(trace.seconds, trace.losses, linewidth=0.8)
        by_iterations.set(xlabel="iterations", ylabel="objective above its minimum")
        by_time.set(xlabel="seconds")


if __name__ == "__main__":
    harness.run(main)
