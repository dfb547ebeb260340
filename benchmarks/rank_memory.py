"""The optimizer's peak memory on each rank, for 1, 2 and 4 ranks on Gloo, beside torch.optim.LBFGS.

The parameters are replicated, as under DDP. torch's optimizer keeps everything on every rank.
"""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist

from iteration import Case, measure, run_optimizer

# isort: split
import torchqn
from support import harness


def peak_bytes(kind: Callable[..., torch.optim.Optimizer], case: Case) -> float:
    # The first optimizer in a process imports much of torch.
    measure(partial(run_optimizer, kind), replace(case, n=100))
    return measure(partial(run_optimizer, kind), case)[1]


def run_rank(rank: int, ranks: int, case: Case, folder: Path) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", world_size=ranks, rank=rank)
    kind = partial(torchqn.LBFGS, process_group=dist.group.WORLD, reduce_gradients=False)
    (folder / f"{rank}.txt").write_text(str(peak_bytes(kind, case)))
    dist.destroy_process_group()


def main() -> None:
    parser = harness.command_line(__doc__, device=False, plots=False)
    parser.add_argument(
        "-n", type=harness.count, default=2_500_000, help="the number of parameters"
    )
    parser.add_argument("-m", type=harness.count, default=10, help="the history size")
    arguments = parser.parse_args()
    case = Case(arguments.n, arguments.m, torch.float32, 1, torch.device("cpu"))

    peer = peak_bytes(torch.optim.LBFGS, case)
    peaks = {"torch.optim.LBFGS, any number": peer}
    for ranks in (1, 2, 4):
        harness.progress(f"{ranks} ranks")
        with tempfile.TemporaryDirectory() as name:
            torch.multiprocessing.spawn(run_rank, (ranks, case, Path(name)), ranks)
            peaks[f"LBFGS, {ranks}"] = max(
                float(path.read_text()) for path in Path(name).glob("*.txt")
            )
    harness.print_table(
        ("ranks", "MB on each", "vectors of n", "share of torch's"),
        [
            (name, round(peak / 1e6), f"{peak / 4 / case.n:.1f}", f"{peak / peer:.2f}")
            for name, peak in peaks.items()
        ],
    )


if __name__ == "__main__":
    harness.run(main)
