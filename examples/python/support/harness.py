"""What the examples share: their command line, traces of runs, tables and plots."""

import argparse
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from typing import Any

import torch
from torch import Tensor

import torchqn
from support.data_files import DataError, default_path


def command_line(
    description: str | None, device: bool = True, plots: bool = True
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    if device:
        parser.add_argument("--device", type=_device, default="cpu", help="such as cpu or cuda")
    if plots:
        parser.add_argument("--plots", type=Path, default=Path("plots"), help="the folder for them")
    return parser


def add_data_argument(parser: argparse.ArgumentParser, name: str, what: str, *parts: str) -> None:
    """A path, which may be left out if TORCHQN_DATA is set."""
    usual = default_path(*parts)
    parser.add_argument(name, type=Path, nargs="?" if usual else None, default=usual, help=what)


def _device(name: str) -> torch.device:
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise argparse.ArgumentTypeError(f"cannot use {name!r}: {error}") from error


def count(text: str) -> int:
    """An argument type for whole numbers from 1."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1, got {text!r}")
    return int(text)


def run(main: Callable[[], None]) -> None:
    try:
        main()
    except DataError as error:
        sys.exit(f"error: {error}")


def progress(text: str) -> None:
    """A line on standard error, which on a terminal replaces the last one."""
    if sys.stderr.isatty():
        print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)
    elif text:
        print(text, file=sys.stderr, flush=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, with floats to four digits."""
    cells = [
        [f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(header, *cells, strict=True)]
    progress("")
    for row in (header, ["-" * width for width in widths], *cells):
        print(
            "|", " | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)), "|"
        )


def median_and_worst(
    values: Iterable[float], form: str = ".1e", worst: Callable[[list[float]], float] = max
) -> str:
    """A table's cell for the results of several seeds."""
    results = list(values)
    return f"{median(results):{form}} ({worst(results):{form}})"


@contextmanager
def figure(folder: Path, name: str, panels: int = 1) -> Iterator[Sequence[Any]]:
    """Yields a row of axes, then gives them legends and saves the figure."""
    from matplotlib import cycler, rc_context
    from matplotlib.figure import Figure

    colours = cycler(
        color=[
            f"tab:{name}" for name in ("blue", "orange", "green", "red", "purple", "brown", "cyan")
        ]
    )
    with rc_context({"axes.prop_cycle": cycler(linestyle=["-", "--"]) * colours}):
        picture = Figure(figsize=(5.2 * panels, 4), layout="constrained")
        axes = list(picture.subplots(1, panels, squeeze=False)[0])
        yield axes
    for panel in axes:
        if panel.get_legend_handles_labels()[0]:
            panel.legend(fontsize="small")
    folder.mkdir(parents=True, exist_ok=True)
    picture.savefig(folder / f"{name}.png", dpi=100)
    print(f"\nSaved {folder / name}.png")


@dataclass
class Trace:
    """The course of a run: the loss, with the seconds and evaluations that it took."""

    seconds: list[float] = field(default_factory=list)
    evaluations: list[int] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)
    _start: float = field(default_factory=time.perf_counter)

    def add(self, evaluations: int, loss: float) -> None:
        self.seconds.append(time.perf_counter() - self._start)
        self.evaluations.append(evaluations)
        self.losses.append(loss)

    def cost_of(self, goal: float) -> tuple[float, float]:
        """The evaluations and seconds until the loss was first this low. Infinite if never."""
        course = zip(self.evaluations, self.seconds, self.losses, strict=True)
        return next(
            ((count, time) for count, time, loss in course if loss <= goal), (math.inf,) * 2
        )

    @contextmanager
    def paused(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._start += time.perf_counter() - start


def without_tolerances(kind: Callable[..., Any], params: Iterable[Tensor], evaluations: int) -> Any:
    """An optimizer with strong Wolfe searches, whose step uses a budget up."""
    limits = {"max_iter": evaluations, "max_eval": evaluations}
    tolerances = {"tolerance_grad": 0, "tolerance_change": 0}
    return kind(params, line_search_fn="strong_wolfe", **limits, **tolerances)


def trace_step(
    optimizer: torchqn.Optimizer, loss: Callable[[], Tensor], budget: float = math.inf
) -> Trace:
    """One ``step()``, within a budget of evaluations in which a Hessian product counts as one."""
    trace = Trace()
    own_callback = optimizer.callback

    def record(report: torchqn.Report) -> object:
        trace.add(report.evaluations + report.hvps, report.loss)
        with trace.paused():
            return trace.evaluations[-1] >= budget or (own_callback and own_callback(report))

    optimizer.callback = record
    optimizer.step(loss)
    if not trace.losses:
        trace.add(optimizer.report.evaluations, optimizer.report.loss)
    return trace


class _TimeIsUpError(Exception):
    """Ends a run from inside its closure, the one way that every optimizer has."""


def trace_errors(
    optimizer: torch.optim.Optimizer,
    loss: Callable[[], Tensor],
    error: Callable[[], float],
    seconds: float,
) -> tuple[Trace, list[tuple[float, float]]]:
    """One ``step()``, cut off after some seconds. Also returns the error along the way.

    The closure calls ``backward()``, as torch's do. Measuring the error takes none of the time.
    The parameters end where the loss was lowest, since the cut can come in the middle of a search.
    """
    course: list[tuple[float, float]] = []
    params = [own.detach() for group in optimizer.param_groups for own in group["params"]]
    best = [own.clone() for own in params]
    trace = Trace()

    def closure() -> Tensor:
        if trace.seconds and trace.seconds[-1] > seconds:
            raise _TimeIsUpError
        optimizer.zero_grad()
        value = loss()
        value.backward()
        trace.add(len(trace.losses) + 1, min([*trace.losses[-1:], value.item()]))
        if value.item() <= trace.losses[-1]:
            with trace.paused():
                best[:] = [own.clone() for own in params]
                if not course or trace.seconds[-1] > 1.1 * course[-1][0] + 0.1:
                    course.append((trace.seconds[-1], error()))
        return value.detach()

    with suppress(_TimeIsUpError):
        optimizer.step(closure)
    for own, values in zip(params, best, strict=True):
        own.copy_(values)
    return trace, [*course, (trace.seconds[-1], error())]


def trace_evaluations(
    optimizer: torch.optim.Optimizer,
    loss: Callable[[], Tensor],
    steps: int = 1,
    watch: Callable[[Trace], None] | None = None,
) -> Trace:
    """Steps of any optimizer with torch's kind of closure, noting the lowest loss at each call."""
    trace = Trace()

    def closure() -> Any:
        optimizer.zero_grad()
        value = loss()
        value.backward()
        trace.add(len(trace.losses) + 1, min([*trace.losses[-1:], value.item()]))
        if watch is not None:
            with trace.paused():
                watch(trace)
        return value.detach()

    for _ in range(steps):
        optimizer.step(closure)
    return trace
