"""LevenbergMarquardt on ten problems written in DeepXDE, beside the usual way to train them.

The peer is 2,000 steps of Adam, and then 2,000 evaluations of torch's L-BFGS with strong Wolfe
searches. LevenbergMarquardt starts from the same weights and points, with default options, and
gets the same time. Of its steps, which have 20 iterations each, the last one that lowered the test
loss by a tenth is kept. "Last" is what the error would have been without that choice.

With --refine, ours also gets 100 further points after each step: those of 20,000 random ones at
which the equation fits worst (Lu, Meng, Mao and Karniadakis 2021). The peer gets none. With --tune,
ours has tune_weight_decay, and "last" is then the error to go by.

The error is the relative L2 error on points that neither loss has. Gains are taken seed by seed.
The table has medians, with the worst seed in brackets. All runs use one thread.
"""

import argparse
import contextlib
import io
import math
import time
import warnings
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import measuring  # noqa: F401

# isort: split
import torchqn
from deepxde_problems import PROBLEMS, Problem, dde
from support import harness

DTYPES = "float64", "float32"

# A smaller gain is within the sampling error of a test loss, and may come from fitting noise.
CLEARLY_LOWER = 0.9


class Run(NamedTuple):
    name: str
    dtype: str
    seed: int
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

    def __init__(self, problem: Problem, seconds: float, tunes: bool) -> None:
        super().__init__()
        self.parameters = parameters_of(problem)
        self.optimizer = torchqn.LevenbergMarquardt(
            self.parameters, callback=self.is_time_up, tune_weight_decay=tunes
        )
        self.best = math.inf, parameters_to_vector(self.parameters)
        self.last_time = time.perf_counter()
        self.deadline = self.last_time + seconds

    def is_time_up(self, _: torchqn.Report) -> bool:
        """Whether another iteration as long as the last would end too late."""
        before, self.last_time = self.last_time, time.perf_counter()
        return 2 * self.last_time - before > self.deadline

    def on_epoch_end(self) -> None:
        if (loss := sum(self.model.train_state.loss_test)) < CLEARLY_LOWER * self.best[0]:
            self.best = loss, parameters_to_vector(self.parameters)
        self.model.stop_training = self.optimizer.report.status != "max_iter"


class Refiner(dde.callbacks.Callback):
    """Adds the points at which the equation fits worst."""

    def on_epoch_end(self) -> None:
        data = self.model.data
        if isinstance(data, dde.data.PDE):
            candidates = data.geom.random_points(20_000)
            residuals = np.abs(self.model.predict(candidates, operator=data.pde))
            misfits = residuals.reshape(-1, len(candidates)).sum(0)
            data.add_anchors(candidates[misfits.argsort()[-100:]])


def compare(name: str, dtype: str, seed: int, arguments: argparse.Namespace) -> Run:
    peer = make(name, dtype, seed)
    seconds = by_peer(peer, arguments.steps)
    ours = make(name, dtype, seed)
    supervisor = Supervisor(ours, seconds, arguments.tune)
    ours.model.compile(supervisor.optimizer, verbose=0)
    callbacks = [supervisor, Refiner()] if arguments.refine else [supervisor]
    ours.model.train(iterations=10**9, display_every=1, callbacks=callbacks, verbose=0)
    last, report = ours.error(), supervisor.optimizer.report
    vector_to_parameters(supervisor.best[1].detach(), supervisor.parameters)
    run = Run(
        name,
        dtype,
        seed,
        seconds,
        peer.error(),
        ours.error(),
        last,
        report.total_iterations,
        str(report.status),
    )
    harness.progress(str(run))
    return run


def median_of(runs: list[Run], field: str) -> float:
    return median(getattr(run, field) for run in runs)


def two_digits(gain: float) -> str:
    return f"{float(f'{gain:.2g}'):,.10g}" if gain < 1e6 else f"{gain:.1e}"


def print_results(dtype: str, by_problem: dict[str, list[Run]]) -> None:
    harness.print_table(
        (dtype, "seconds", "iterations", "peer's error", "ours", "last", "gain"),
        (
            (
                name,
                *(f"{median_of(runs, field):.0f}" for field in ("seconds", "iterations")),
                *(
                    harness.median_and_worst(getattr(run, field) for run in runs)
                    for field in ("peer", "ours", "last")
                ),
                f"{two_digits(median_of(runs, 'gain'))} "
                f"({two_digits(min(run.gain for run in runs))})",
            )
            for name, runs in by_problem.items()
        ),
    )
    gains = [median_of(runs, "gain") for runs in by_problem.values()]
    print(
        f"\n{dtype}: lower on {sum(gain > 1 for gain in gains)} of {len(gains)}, "
        f"by {two_digits(median(gains))} at the median and {two_digits(min(gains))} at worst\n"
    )


def draw(results: dict[str, dict[str, list[Run]]], folder: Path) -> None:
    """Draws a mark for each seed, and a line between the medians."""
    with harness.figure(folder, "deepxde", len(results)) as panels:
        for panel, (dtype, by_problem) in zip(panels, results.items(), strict=True):
            for name, runs in reversed(by_problem.items()):
                ends = median_of(runs, "ours"), median_of(runs, "peer")
                panel.hlines([name], *ends, color="0.8", zorder=1)
            marks = [(run.name, run.peer, run.ours) for runs in by_problem.values() for run in runs]
            names, peers, ours = zip(*marks, strict=True)
            # The first panel has no room for a legend.
            hidden = "" if panel is panels[-1] else "_"
            panel.plot(peers, names, "s", alpha=0.7, label=f"{hidden}Adam, then L-BFGS")
            panel.plot(ours, names, "o", alpha=0.7, label=f"{hidden}LevenbergMarquardt")
            panel.set(title=dtype, xscale="log", xlim=(1e-12, 10), xlabel="error in equal time")


def main() -> None:
    parser = harness.command_line(__doc__, device=False)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=[*PROBLEMS])
    parser.add_argument("--dtypes", nargs="+", choices=DTYPES, default=DTYPES)
    parser.add_argument("--seeds", type=harness.count, default=3, help="each takes about an hour")
    parser.add_argument("--first-seed", type=int, default=0, help="the others follow it")
    parser.add_argument(
        "--steps", type=harness.count, default=2000, help="of each of the peer's stages"
    )
    parser.add_argument("--refine", action="store_true", help="add points between our steps")
    parser.add_argument("--tune", action="store_true", help="let ours set its weight decay")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "torchqn.*products with the Jacobian")
    # torch's first optimizer takes seconds of imports, which would count as the peer's time.
    by_peer(make("predators", "float64", 0), 1)
    results = {
        dtype: {
            name: [compare(name, dtype, seed, arguments) for seed in seeds]
            for name in arguments.problems
        }
        for dtype in arguments.dtypes
    }
    for dtype, by_problem in results.items():
        print_results(dtype, by_problem)
    draw(results, arguments.plots)


if __name__ == "__main__":
    harness.run(main)
