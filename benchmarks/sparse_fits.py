"""Sparse least squares from a plain closure, beside Ceres and SciPy's least_squares.

Each solver runs on one thread until the sum of squares is down to a goal, and its set-up counts.
Ceres has up to 500 iterations, and the dense Schur solver where that applies. For it, build
benchmarks/cpp where libceres-dev is installed, and pass the library. SciPy is given the pattern,
scales by the Jacobian, and takes differences of the same torch function. A peer that has not
reached the goal shows the loss that it has. Our time and Ceres's are the least of some runs.

The last three problems had no part in tuning. They run until they end, and have no peers.
"""

import ctypes
import math
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import measuring

# isort: split
import torchqn
from support import data_files, harness, sparse_problems
from support.sparse_problems import SparseProblem


class Case(NamedTuple):
    make: Callable[[], SparseProblem]
    goal: float = 0
    # For each residual, the values that it depends on. A negative one stands for none.
    columns: Tensor | None = None
    # The function in ceres_peer.cpp, its count, and its arrays.
    for_ceres: tuple[Any, ...] = ()


def ladybug(folder: Path) -> Case:
    scene = data_files.read_bundle(folder / "problem-49-7776-pre.txt.bz2")
    of_cameras = 9 * scene.pairs[:, :1] + torch.arange(9)
    of_points = scene.cameras.numel() + 3 * scene.pairs[:, 1:] + torch.arange(3)
    return Case(
        lambda: sparse_problems.bundle_adjustment(scene),
        26_700,
        torch.cat([of_cameras, of_points], 1).repeat_interleave(2, 0),
        ("bundle_adjustment", len(scene.pairs), *scene),
    )


def poses(path: Path, goal: float) -> Case:
    graph = data_files.read_g2o(path)
    roots = torch.linalg.cholesky(graph.information).mT
    return Case(
        lambda: sparse_problems.pose_graph(graph),
        goal,
        (3 * (graph.pairs[:, :, None] - 1) + torch.arange(3)).flatten(1).repeat_interleave(3, 0),
        ("pose_graph", len(roots), graph.poses, graph.pairs, graph.measured, roots),
    )


def decays(curves: int) -> Case:
    solved = sparse_problems.decays(curves)
    start = [own.detach().clone() for own in solved.params]
    optimizer = torchqn.LevenbergMarquardt(solved.params)
    optimizer.step(solved.loss)
    of_curves = 2 + torch.arange(3 * curves).view(-1, 3)
    return Case(
        lambda: sparse_problems.decays(curves),
        optimizer.report.loss * (1 + 1e-5),
        torch.cat([torch.arange(2).expand(curves, 2), of_curves], 1).repeat_interleave(100, 0),
        ("decays", curves, *start, *sparse_problems.decay_data(curves)),
    )


def bratu(side: int) -> Case:
    places = pad(torch.arange(side**2).view(side, side), (1, 1, 1, 1), value=-1)
    stencils = places.unfold(0, 3, 1).unfold(1, 3, 1).reshape(-1, 9)[:, [1, 3, 4, 5, 7]]
    start = torch.zeros(side + 2, side + 2, dtype=torch.float64)
    return Case(lambda: sparse_problems.bratu(side), 1e-12, stencils, ("bratu", side, start))


CASES: dict[str, Callable[[Path], Case]] = {
    "ladybug": ladybug,
    "m3500": lambda folder: poses(folder / "input_M3500_g2o.g2o", 137.914),
    "intel": lambda folder: poses(folder / "input_INTEL.g2o", 215.85),
    "500_decays": lambda _: decays(500),
    "5000_decays": lambda _: decays(5000),
    "bratu": lambda _: bratu(100),
    "deblurring": lambda _: Case(sparse_problems.deblurring),
    "lorenz": lambda _: Case(sparse_problems.lorenz_path),
    "springs": lambda _: Case(sparse_problems.hanging_net),
}


def by_torchqn(problem: SparseProblem, goal: float) -> tuple[float, torchqn.Report]:
    start = time.perf_counter()
    optimizer = torchqn.LevenbergMarquardt(
        problem.params, max_iter=500, callback=lambda report: report.loss <= goal
    )
    optimizer.step(problem.loss)
    return time.perf_counter() - start, optimizer.report


def by_ceres(case: Case, library: Path) -> tuple[float, float]:
    name, count, *arrays = case.for_ceres
    function = getattr(ctypes.CDLL(str(library.resolve())), name)
    function.restype = ctypes.c_double
    copies = [own.clone(memory_format=torch.contiguous_format) for own in arrays]
    pointers = [ctypes.c_void_p(own.data_ptr()) for own in copies]
    start = time.perf_counter()
    loss = function(ctypes.c_double(case.goal), ctypes.c_int64(count), *pointers)
    return time.perf_counter() - start, loss


@torch.no_grad()
def by_scipy(case: Case, columns: Tensor, most_seconds: float) -> tuple[float, float]:
    from scipy.optimize import least_squares
    from scipy.sparse import coo_array

    problem, lowest = case.make(), math.inf
    x0 = parameters_to_vector(problem.params).numpy()
    rows, places = (columns >= 0).nonzero().T.numpy()
    entries = [1] * len(rows), (rows, columns.numpy()[rows, places])
    pattern = coo_array(entries, (len(columns), len(x0)))

    def residuals(x: Any) -> Any:
        nonlocal lowest
        vector_to_parameters(torch.tensor(x), problem.params)
        values = problem.residuals().flatten()
        lowest = min(lowest, values.dot(values).item())
        if lowest <= case.goal or time.perf_counter() - start > most_seconds:
            raise TimeoutError
        return values.numpy()

    start = time.perf_counter()
    with suppress(TimeoutError):
        least_squares(
            residuals, x0, jac_sparsity=pattern, x_scale="jac", ftol=None, gtol=None, xtol=1e-15
        )
    return time.perf_counter() - start, lowest


def row_of(case: Case, ceres: Path | None, most_seconds: float, rounds: int) -> list[object]:
    gradient = min(measuring.seconds_of_a_gradient(case.make(), 5) for _ in range(rounds))
    # This run is not timed. It first gives all free memory back, which no peer's run has to do.
    problem = case.make()
    with measuring.peak_memory() as peak:
        _, report = by_torchqn(problem, case.goal)
    seconds = min(by_torchqn(case.make(), case.goal)[0] for _ in range(rounds))

    def beside_ours(peer_seconds: float, loss: float) -> str:
        ratio = f"{peer_seconds / seconds:.2g}"
        return ratio if loss <= case.goal else f"over {ratio}, at {loss:.6g}"

    peers = ["", ""]
    if ceres and case.for_ceres:
        peers[0] = beside_ours(*min(by_ceres(case, ceres) for _ in range(rounds)))
    if case.columns is not None:
        peers[1] = beside_ours(*by_scipy(case, case.columns, most_seconds))
    ending = f"{report.loss:.7g}", report.iterations, report.status
    return [*ending, seconds, round(seconds / gradient), round(peak.bytes / 1e6), *peers]


def main() -> None:
    parser = harness.command_line(__doc__, device=False, plots=False)
    harness.add_data_argument(parser, "folder", "with the pose graphs and the scene", "graphs")
    parser.add_argument("--problems", nargs="+", choices=CASES, default=[*CASES], help="to solve")
    parser.add_argument("--ceres", type=Path, help="the path of libceres_peer.so")
    parser.add_argument("--seconds", type=float, default=30, help="the most that SciPy gets")
    parser.add_argument("--rounds", type=harness.count, default=3, help="of each timing")
    args = parser.parse_args()
    torch.set_num_threads(1)
    rows = []
    for name in args.problems:
        harness.progress(name)
        rows.append(
            [name, *row_of(CASES[name](args.folder), args.ceres, args.seconds, args.rounds)]
        )
    ours = "problem", "loss", "iterations", "status", "seconds", "gradients", "MB"
    harness.print_table((*ours, "Ceres's time over ours", "SciPy's"), rows)


if __name__ == "__main__":
    harness.run(main)
