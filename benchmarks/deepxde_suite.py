"""LevenbergMarquardt on ten problems written in DeepXDE, beside the usual way to train them.

The peer is 2,000 steps of Adam, and then 2,000 evaluations of torch's L-BFGS with strong Wolfe
searches. LevenbergMarquardt starts from the same weights and points, with default options, and
gets the same time. Of its steps, which have 20 iterations each, the one with the lowest test loss
is kept. "Last" is what it would have been without that. The error is the relative L2 error on
points that neither loss has. All runs use one thread.
"""

import contextlib
import io
import math
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import measuring  # noqa: F401

# isort: split
import torchqn
from deepxde_problems import PROBLEMS, Problem, dde
from support import harness

DTYPES = "float64", "float32"


class Run(NamedTuple):
    name: str
    dtype: str
    seconds: float
    peer: float
    ours: float
    last: float
    iterations: int
    status: str

    @property
    def gain(self) -> float:
        return self.peer / self.ours


def make(name: str, dtype: str, seed: int) -> Problem:
    with contextlib.redirect_stdout(io.StringIO()):
        dde.config.set_default_float(dtype)
        dde.config.set_random_seed(seed)
        return PROBLEMS[name]()


def parameters_of(problem: Problem) -> list[torch.Tensor]:
    return [*problem.model.net.parameters(), *problem.unknowns]


def train(problem: Problem, optimizer: Any, steps: int = 1) -> None:
    problem.model.compile(optimizer, verbose=0)
    problem.model.train(iterations=steps, display_every=steps, verbose=0)


def by_peer(problem: Problem, steps: int) -> float:
    """Returns the seconds that it took."""
    start = time.perf_counter()
    train(problem, torch.optim.Adam(parameters_of(problem), lr=1e-3), steps)
    train(problem, harness.without_tolerances(torch.optim.LBFGS, parameters_of(problem), steps))
    return time.perf_counter() - start


class Supervisor(dde.callbacks.Callback):
    """Ends a run of ours when it ends itself or its time is up, and keeps its best parameters."""

    def __init__(self, problem: Problem, seconds: float) -> None:
        super().__init__()
        self.parameters = parameters_of(problem)
        self.optimizer = torchqn.LevenbergMarquardt(self.parameters, callback=self.is_time_up)
        self.best = math.inf, parameters_to_vector(self.parameters)
        self.last_time = time.perf_counter()
        self.deadline = self.last_time + seconds

    def is_time_up(self, _: torchqn.Report) -> bool:
        """Whether another iteration as long as the last would end too late."""
        before, self.last_time = self.last_time, time.perf_counter()
        return 2 * self.last_time - before > self.deadline

    def on_epoch_end(self) -> None:
        if (loss := sum(self.model.train_state.loss_test)) < self.best[0]:
            self.best = loss, parameters_to_vector(self.parameters)
        self.model.stop_training = self.optimizer.report.status != "max_iter"


def compare(name: str, dtype: str, seed: int, steps: int) -> Run:
    peer = make(name, dtype, seed)
    seconds = by_peer(peer, steps)
    ours = make(name, dtype, seed)
    supervisor = Supervisor(ours, seconds)
    ours.model.compile(supervisor.optimizer, verbose=0)
    ours.model.train(iterations=10**9, display_every=1, callbacks=[supervisor], verbose=0)
    last, report = ours.error(), supervisor.optimizer.report
    vector_to_parameters(supervisor.best[1].detach(), supervisor.parameters)
    run = Run(
        name,
        dtype,
        seconds,
        peer.error(),
        ours.error(),
        last,
        report.total_iterations,
        str(report.status),
    )
    harness.progress(str(run))
    return run


def rows_of(runs: list[Run]) -> Iterator[tuple[object, ...]]:
    for run in runs:
        errors = (
            f"{run.peer:.1e}",
            f"{run.ours:.1e}",
            f"{run.last:.1e}",
            f"{float(f'{run.gain:.2g}'):,.10g}",
        )
        yield run.name, run.dtype, f"{run.seconds:.0f}", *errors, run.iterations, run.status


def draw(runs: list[Run], folder: Path) -> None:
    dtypes = list(dict.fromkeys(run.dtype for run in runs))
    with harness.figure(folder, "deepxde", len(dtypes)) as panels:
        for panel, dtype in zip(panels, dtypes, strict=True):
            own = [run for run in reversed(runs) if run.dtype == dtype]
            names, peers, ours = zip(*((run.name, run.peer, run.ours) for run in own), strict=True)
            panel.hlines(names, ours, peers, color="0.8", zorder=1)
            # The first panel has no room for a legend.
            hidden = "" if panel is panels[-1] else "_"
            panel.plot(peers, names, "s", label=f"{hidden}Adam, then L-BFGS")
            panel.plot(ours, names, "o", label=f"{hidden}LevenbergMarquardt")
            panel.set(title=dtype, xscale="log", xlim=(1e-11, 10), xlabel="error in equal time")


def main() -> None:
    parser = harness.command_line(__doc__, device=False)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=[*PROBLEMS])
    parser.add_argument("--dtypes", nargs="+", choices=DTYPES, default=DTYPES)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--steps", type=harness.count, default=2000, help="of each of the peer's stages"
    )
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "torchqn.*products with the Jacobian")
    # torch's first optimizer takes seconds of imports, which would count as the peer's time.
    by_peer(make("predators", "float64", 0), 1)
    runs = [
        compare(name, dtype, arguments.seed, arguments.steps)
        for dtype in arguments.dtypes
        for name in arguments.problems
    ]
    harness.print_table(
        (
            "problem",
            "dtype",
            "seconds",
            "peer's error",
            "ours",
            "last",
            "gain",
            "iterations",
            "status",
        ),
        rows_of(runs),
    )
    for dtype in arguments.dtypes:
        gains = [run.gain for run in runs if run.dtype == dtype]
        print(
            f"\n{dtype}: lower on {sum(own > 1 for own in gains)} of {len(gains)}, "
            f"by {median(gains):.3g} at the median and {min(gains):.3g} at worst"
        )
    draw(runs, arguments.plots)


if __name__ == "__main__":
    harness.run(main)
