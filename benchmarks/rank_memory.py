"""The peak memory on each rank, for 1, 2 and 4 ranks on Gloo.

The parameters are replicated, as under DDP. LBFGS is shown beside torch.optim.LBFGS, which keeps
everything on every rank. LevenbergMarquardt solves Poisson's equation with its low-rank solver,
and each rank has a share of the points.
"""

import json
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

import measuring
from quadratics import Case, measure, run_optimizer

# isort: split
import torchqn
from support import equations, harness


def peak_bytes(kind: Callable[..., torch.optim.Optimizer], case: Case) -> float:
    # The first optimizer in a process imports much of torch.
    measure(partial(run_optimizer, kind), replace(case, n=100))
    return measure(partial(run_optimizer, kind), case)[1]


def with_lbfgs(case: Case) -> float:
    kind = partial(torchqn.LBFGS, process_group=dist.group.WORLD, reduce_gradients=False)
    return peak_bytes(kind, case)


def with_low_rank_solver(points: int, iterations: int) -> tuple[float, float]:
    """The peak memory of the whole run, its graph included, and the error."""
    share = slice(dist.get_rank(), None, dist.get_world_size())
    problem = equations.poisson(0, count=points, share=share)
    optimizer = torchqn.LevenbergMarquardt(
        problem.params, max_iter=iterations, solver="low_rank", process_group=dist.group.WORLD
    )
    with measuring.peak_memory() as peak:
        optimizer.step(problem.loss)
    return peak.bytes, problem.error()


def run_rank(rank: int, ranks: int, work: Callable[[], object], folder: Path) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", world_size=ranks, rank=rank)
    (folder / f"{rank}.json").write_text(json.dumps(work()))
    dist.destroy_process_group()


def largest_on(ranks: int, work: Callable[[], object]) -> Any:
    harness.progress(f"{ranks} ranks")
    with tempfile.TemporaryDirectory() as name:
        torch.multiprocessing.spawn(run_rank, (ranks, work, Path(name)), ranks)
        return max(json.loads(path.read_text()) for path in Path(name).glob("*.json"))


def show_lbfgs(case: Case, counts: list[int]) -> None:
    peer = peak_bytes(torch.optim.LBFGS, case)
    peaks = {"torch.optim.LBFGS, any number": peer}
    peaks |= {f"LBFGS, {own}": largest_on(own, partial(with_lbfgs, case)) for own in counts}
    harness.print_table(
        ("ranks", "MB on each", "vectors of n", "share of torch's"),
        [
            (name, round(peak / 1e6), f"{peak / 4 / case.n:.1f}", f"{peak / peer:.2f}")
            for name, peak in peaks.items()
        ],
    )


def show_low_rank_solver(points: int, iterations: int, counts: list[int]) -> None:
    results = [largest_on(own, partial(with_low_rank_solver, points, iterations)) for own in counts]
    harness.print_table(
        ("ranks", "MB on each", "error"),
        [
            (f"LevenbergMarquardt, {ranks}", round(peak / 1e6), f"{error:.1e}")
            for ranks, (peak, error) in zip(counts, results, strict=True)
        ],
    )


def main() -> None:
    parser = harness.command_line(__doc__, device=False, plots=False)
    parser.add_argument(
        "-n", type=harness.count, default=2_500_000, help="the number of parameters"
    )
    parser.add_argument("-m", type=harness.count, default=10, help="the history size")
    parser.add_argument("--points", type=harness.count, default=4000, help="of the equation")
    parser.add_argument("--iterations", type=harness.count, default=70, help="on the equation")
    parser.add_argument("--ranks", type=harness.count, nargs="+", default=[1, 2, 4])
    arguments = parser.parse_args()
    show_lbfgs(Case(arguments.n, arguments.m, torch.float32), arguments.ranks)
    print()
    show_low_rank_solver(arguments.points, arguments.iterations, arguments.ranks)


if __name__ == "__main__":
    harness.run(main)
