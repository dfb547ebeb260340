"""``python -m torchqn check``: whether this copy gives right results on a device, and how fast."""

import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from datetime import timedelta
from functools import partial
from itertools import pairwise
from statistics import median
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

import torchqn

from . import operators

HISTORY = 10
MOST_WAITS = 3


class Row(NamedTuple):
    name: str
    text: str
    # None for a measurement, which cannot be wrong.
    is_right: bool | None = None


Check = Callable[[], Iterator[Row]]


def _operator(
    name: str, device: torch.device, lengths: tuple[int, ...], where: str = ""
) -> Iterator[Row]:
    errors = [(operators.roundings(name, case), case) for case in operators.cases(device, lengths)]
    worst, case = max(errors, key=lambda own: own[0])
    is_right = worst <= operators.MOST_ROUNDINGS
    text = f"within {worst:.2g} roundings in {len(errors)} cases"
    yield Row(
        f"{name}{where}", text if is_right else f"{worst:.3g} roundings off in {case}", is_right
    )


def _on_side_stream(device: torch.device) -> Iterator[Row]:
    with torch.cuda.stream(torch.cuda.Stream(device)):
        for name in ("store_pair", "combine"):
            yield from _operator(name, device, (operators.LONG,), ", on another stream")


def _optimizers() -> dict[str, Callable[..., torchqn.Optimizer]]:
    classes = (getattr(torchqn, name) for name in sorted(torchqn.__all__))
    return {
        **{
            kind.__name__: kind
            for kind in classes
            if isinstance(kind, type) and torchqn.Optimizer in kind.mro()[1:]
        },
        "LBFGS with bounds": partial(torchqn.LBFGS, bounds=(-1.0, 1.0)),
        "SSBroyden with a history": partial(torchqn.SSBroyden, history_size=3),
        "SampledLSR1 with Krylov samples": partial(
            torchqn.SampledLSR1, pairs="hvp", sampling="krylov"
        ),
    }


def _solve(name: str, device: torch.device, group: Any = None) -> Iterator[Row]:
    """A quadratic whose minimum is known. On several ranks it is the mean of theirs."""
    ranks, rank = (1, 0) if group is None else (group.size(), group.rank())
    minimum = torch.linspace(-2, 2, 9, device=device)
    centre = minimum + (rank - (ranks - 1) / 2) / ranks
    weights = torch.linspace(0.5, 3, 9, device=device)
    x = torch.zeros_like(minimum, requires_grad=True)
    optimizer = _optimizers()[name]([x], process_group=group)
    for _ in range(400):
        optimizer.step(lambda: weights @ (x - centre).square() / 2)
        if optimizer.report.status != "max_iter":
            break
    status = optimizer.report.status
    optimizer.load_state_dict(optimizer.state_dict())
    expected = minimum.clamp(-1, 1) if optimizer.defaults.get("bounds") else minimum
    error = (x - expected).abs().max().item()
    where = "" if group is None else f", on {ranks} ranks"
    yield Row(name + where, f"{error:.1e} from the minimum, {status}", error < 1e-2)


def _fit_network(device: torch.device) -> Iterator[Row]:
    """LevenbergMarquardt's fast Jacobians, with its dual, primal and low-rank solvers."""
    cases: tuple[tuple[int, Any], ...] = (12, "dense"), (60, "dense"), (600, "low_rank")
    for points, solver in cases:
        layers = torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1)
        network = torch.nn.Sequential(*layers).to(device)
        x = torch.linspace(-1, 1, points, device=device)[:, None]
        optimizer = torchqn.LevenbergMarquardt(network.parameters(), max_iter=50, solver=solver)
        optimizer.step(partial(lambda model, inputs: model(inputs) - inputs**2, network, x))
        loss, methods = optimizer.report.loss, set(optimizer.jacobian_methods())
        text = f"a loss of {loss:.1e}, by {' and '.join(sorted(methods))} and the {solver} solver"
        yield Row(f"a network on {points} points", text, loss < 1e-4 and methods == {"one_pass"})


def _solve_batch(device: torch.device) -> Iterator[Row]:
    """Bounded quadratics whose minima are known, for several blocks of threads."""
    centres = torch.randn(1000, 9, device=device)
    weights = torch.linspace(0.5, 3, 9, device=device)
    for method in ("LBFGS", "LevenbergMarquardt"):
        result = torchqn.minimize_batch(
            lambda x, own: (x - own).square() @ weights,
            0 * centres,
            (centres,),
            method=method,
            bounds=(-1, 1),
        )
        error = (result.x - centres.clamp(-1, 1)).abs().max().item()
        text = f"{error:.1e} from the minima by {method}, {str(result).splitlines()[0]}"
        yield Row("minimize_batch", text, error < 1e-2 and bool(result.success.all()))


def _iterate(kind: Any, size: int, device: torch.device, mark: Callable[[], float]) -> float:
    """How much `mark` usually rises between two calls of the closure, once the history is full."""
    weights = torch.logspace(0, 4, size, device=device)
    x = torch.ones_like(weights, requires_grad=True)
    marks = []

    def closure() -> Tensor:
        start = mark()
        x.grad = weights * x.detach()
        loss = x.grad.dot(x.detach()) / 2
        marks.append((start, mark()))
        return loss

    limits = {"max_iter": HISTORY + 15, "max_eval": 200, "tolerance_grad": 0, "tolerance_change": 0}
    kind([x], history_size=HISTORY, line_search_fn="strong_wolfe", **limits).step(closure)
    return median(after[0] - before[1] for before, after in pairwise(marks[-12:]))


def _waits(device: torch.device) -> Iterator[Row]:
    name = "waits in an LBFGS iteration"
    if device.type != "cuda":
        yield Row(name, "counted only on CUDA")
        return
    with warnings.catch_warnings(record=True) as caught, ExitStack() as stack:
        warnings.simplefilter("always")
        stack.callback(torch.cuda.set_sync_debug_mode, torch.cuda.get_sync_debug_mode())
        torch.cuda.set_sync_debug_mode("warn")
        ours, peer = (
            _iterate(
                kind, 1000, device, lambda: sum("synchroniz" in str(own.message) for own in caught)
            )
            for kind in (torchqn.LBFGS, torch.optim.LBFGS)
        )
    yield Row(name, f"{ours:g} ({MOST_WAITS} expected); torch's {peer:g}")


def _speed(size: int, device: torch.device) -> Iterator[Row]:
    def clock() -> float:
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        return time.perf_counter()

    history = torch.ones(2 * HISTORY * size, device=device)
    reads = []
    for _ in range(5):
        start = clock()
        history.sum()
        reads.append(clock() - start)
    del history
    ours, peer = (
        _iterate(kind, size, device, clock) for kind in (torchqn.LBFGS, torch.optim.LBFGS)
    )
    yield Row(
        f"an LBFGS iteration, n = {size:,}, m = {HISTORY}",
        f"{1e6 * ours:.0f} us; torch's {peer / ours:.2f} times that, and two reads of the history "
        f"{2 * min(reads) / ours:.2f} times",
    )


def _checks(device: torch.device, group: Any) -> Iterator[tuple[str, Check]]:
    for name in operators.CHECKS:
        yield name, partial(_operator, name, device, (*operators.LENGTHS, operators.LONG))
    if device.type == "cuda":
        yield "another stream", partial(_on_side_stream, device)
        if group is None and torch.cuda.device_count() > 1:
            other = torch.device("cuda", 0 if device.index else 1)
            yield str(other), partial(_operator, "store_pair", other, (2049,), f", on {other}")
    for name in _optimizers():
        yield name, partial(_solve, name, device)
        if group is not None:
            yield f"{name}, on several ranks", partial(_solve, name, device, group)
    yield "a network", partial(_fit_network, device)
    yield "minimize_batch", partial(_solve_batch, device)
    yield "waits", partial(_waits, device)
    for size in (10**3, 10**6) if device.type == "cpu" else (10**3, 10**6, 10**7):
        yield "speed", partial(_speed, size, device)


def _rows(device: torch.device, group: Any) -> Iterator[Row]:
    for name, check in _checks(device, group):
        try:
            yield from check()
        except Exception as error:
            yield Row(name, f"{type(error).__name__}: {error}".splitlines()[0], is_right=False)


def run(device: torch.device, heading: str) -> bool:
    """Prints a table in Markdown, and returns whether all is right, on every rank."""
    group = None
    if "RANK" in os.environ and "WORLD_SIZE" in os.environ:
        if device.type == "cuda":
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
            torch.cuda.set_device(device)
        backend = dist.get_default_backend_for_device(device)
        dist.init_process_group(backend, timeout=timedelta(minutes=3))
        group = dist.group.WORLD
    is_first = group is None or group.rank() == 0
    if is_first:
        model = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
        print(f"```\n{heading}\nchecked on:    {device}{model}\n```\n")
        print(f"| {'check':<46} | {'result':<6} | details\n| {'-' * 46} | ------ | -------")
    torch.manual_seed(0)
    wrong = torch.zeros(1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(no process_group|stopped with status)")
        for name, text, is_right in _rows(device, group):
            wrong += is_right is False
            if is_first or is_right is False:
                result = {True: "ok", False: "WRONG", None: ""}[is_right]
                where = "" if is_first else f" (rank {dist.get_rank()})"
                print(f"| {name + where:<46} | {result:<6} | {text}", flush=True)
    if group is not None:
        wrong = wrong.to(device)
        dist.all_reduce(wrong)
        dist.destroy_process_group()
    if is_first:
        print(f"\n{wrong.item():.0f} wrong." if wrong.item() else "\nAll results are right.")
    return wrong.item() == 0
