"""Compares optimizers by their errors in a budget. errors.py has the comparisons."""

import argparse
import importlib.util
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import torch

import measuring

# isort: split
from support import harness
from support.networks import Problem

Make = Callable[..., Problem]
Kind = Callable[..., Any]


@dataclass(frozen=True)
class Budget:
    """It is in evaluations, in seconds, or in the time of so many gradients."""

    evaluations: int = 0
    seconds: float = 0
    gradients: int = 0
    #: A run in seconds ends early below this error, and a run in evaluations at this loss.
    goal: float | None = None


@dataclass
class Run:
    loss: float
    error: float
    seconds: float
    trace: harness.Trace = field(default_factory=harness.Trace)
    peak_bytes: float = math.nan
    #: What else a trainer has measured, for a column of its own.
    notes: dict[str, Any] = field(default_factory=dict)


# ---- Trainers: each makes a problem, and spends a budget on it with one kind of optimizer.

Trainer = Callable[[Make, Budget], Run]


class _BudgetSpentError(Exception):
    """Ends a run from inside its closure, the one way that every optimizer has."""


def _in_evaluations(kind: Kind, problem: Problem, budget: Budget) -> Run:
    traces = []

    def watch(trace: harness.Trace) -> None:
        traces[:] = [trace]
        is_last = len(trace.losses) == budget.evaluations
        if budget.goal is not None and (is_last or trace.losses[-1] <= budget.goal):
            raise _BudgetSpentError

    optimizer = harness.without_tolerances(kind, problem.params, budget.evaluations)
    with suppress(_BudgetSpentError):
        harness.trace_evaluations(optimizer, problem.loss, watch=watch)
    return Run(traces[0].losses[-1], problem.error(), traces[0].seconds[-1], traces[0])


def _in_seconds(kind: Kind, problem: Problem, budget: Budget) -> Run:
    optimizer = kind(problem.params, max_iter=10**9)
    if goal := budget.goal:
        optimizer.callback = lambda _: problem.error() < goal
    start = time.perf_counter()
    trace, _ = harness.trace_errors(optimizer, problem.loss, float, budget.seconds)
    seconds = time.perf_counter() - start
    return Run(trace.losses[-1], problem.error(), seconds, trace)


def one_step(kind: Kind, **options: Any) -> Trainer:
    """One long step. In a budget of evaluations it has strong Wolfe searches and no tolerances."""

    def train(make: Make, budget: Budget) -> Run:
        spend = _in_evaluations if budget.evaluations else _in_seconds
        return spend(partial(kind, **options), make(), budget)

    return train


def falling_rate(kind: Kind, batch: int | None = None, **options: Any) -> Trainer:
    """Many steps, at a rate that falls linearly to zero as the seconds run out."""

    def train(make: Make, budget: Budget) -> Run:
        if budget.evaluations:
            raise SystemExit("error: a falling rate needs a budget in time, so pass --seconds")
        problem = make(batch=batch) if batch else make()
        optimizer = kind(problem.params, **options)
        (group,) = optimizer.param_groups
        rate, end = group["lr"], time.perf_counter() + budget.seconds
        while (left := end - time.perf_counter()) > 0:
            group["lr"] = rate * left / budget.seconds
            measuring.take_step(optimizer, problem.loss)
        error = math.inf if math.isnan(error := problem.error()) else error
        return Run(problem.loss().item(), error, budget.seconds - left)

    return train


# ---- Rules: from a problem's budget and the first optimizer's runs so far to the others' budget.

Rule = Callable[[Budget, list[Run]], Budget]


def same_budget(budget: Budget, _: list[Run]) -> Budget:
    return budget


def same_time(_: Budget, first: list[Run]) -> Budget:
    return Budget(seconds=first[-1].seconds)


def median_time_to_goal(budget: Budget, first: list[Run]) -> Budget:
    return Budget(seconds=median(run.seconds for run in first)) if budget.goal else budget


def same_loss(budget: Budget, first: list[Run]) -> Budget:
    return Budget(3 * budget.evaluations, goal=first[-1].loss)


# ---- Columns.


class Row(NamedTuple):
    """One optimizer's runs on a problem, beside the first optimizer's from the same seeds."""

    runs: list[Run]
    first: list[Run]
    seconds_of_a_gradient: float

    def pairs(self) -> Iterator[tuple[Run, Run]]:
        return zip(self.runs, self.first, strict=True)

    def ratios(self, name: str) -> list[float]:
        return [getattr(first, name) / getattr(own, name) for own, first in self.pairs()]

    def to_first_loss(self) -> tuple[tuple[float, ...], ...]:
        """The evaluations, and the seconds, in which each run reached the first one's last loss."""
        costs = (own.trace.cost_of(first.loss) for own, first in self.pairs())
        return tuple(zip(*costs, strict=True))

    def seconds_to_first_loss(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The first optimizer's, and this one's."""
        return self._replace(runs=self.first).to_first_loss()[1], self.to_first_loss()[1]


def _evaluations(row: Row) -> str:
    counts = row.to_first_loss()[0]
    return f"{median(counts)} ({min(counts)} to {max(counts)})"


def _sooner(row: Row) -> str:
    pairs = zip(*row.seconds_to_first_loss(), strict=True)
    return f"{median(first / own for first, own in pairs):.1f}"


def _speed_up(row: Row) -> str:
    first, own = map(median, row.seconds_to_first_loss())
    return f"{first / own:.2f}"


spread = harness.median_and_worst
Column = Callable[[Row], object]

COLUMNS: dict[str, Column] = {
    "seconds": lambda row: f"{median(run.seconds for run in row.runs):.2f}",
    "gradients": lambda row: spread(
        (run.seconds / row.seconds_of_a_gradient for run in row.runs), ",.0f"
    ),
    "peak GB": lambda row: f"{max(run.peak_bytes for run in row.runs) / 1e9:.1f}",
    "loss": lambda row: spread(run.loss for run in row.runs),
    "error": lambda row: spread((run.error for run in row.runs), ".2e"),
    "accuracy": lambda row: spread((1 - run.error for run in row.runs), ".1%", min),
    "loss lower by": lambda row: spread(row.ratios("loss"), ",.2f", min),
    "error lower by": lambda row: spread(row.ratios("error"), ",.2f", min),
    "seeds with a lower error": lambda row: sum(ratio > 1 for ratio in row.ratios("error")),
    "evaluations to the first's loss": _evaluations,
    "first's loss sooner by": _sooner,
    "speed-up of the median": _speed_up,
}


# ---- The runner.


@dataclass(frozen=True)
class Comparison:
    about: str
    problems: dict[str, tuple[Make, Budget]]
    #: Of several trainers under one name, the one with the lowest median error is shown.
    optimizers: dict[str, Trainer | list[Trainer]]
    columns: Sequence[str]
    rule: Rule = same_budget
    seeds: int = 3
    #: Problems and optimizers that run only if they are named.
    on_request: Sequence[str] = ()
    #: For an optimizer that cannot take every problem, those that it can.
    only_on: dict[str, Sequence[str]] = field(default_factory=dict)
    #: For an optimizer that is left out where its package is not installed, that package.
    packages: dict[str, str] = field(default_factory=dict)
    own_columns: dict[str, Column] = field(default_factory=dict)
    takes_device: bool = False


def _rows(comparison: Comparison, name: str, arguments: argparse.Namespace) -> Iterator[list[Any]]:
    make, budget = comparison.problems[name]
    if comparison.takes_device:
        make = partial(make, device=arguments.device)
    labels = [own for own in arguments.optimizers if name in comparison.only_on.get(own, [name])]
    entries: list[tuple[str, Trainer, list[Run]]] = []
    for label in labels:
        trainers = comparison.optimizers[label]
        entries += [
            (label, own, []) for own in (trainers if isinstance(trainers, list) else [trainers])
        ]
    if not entries:
        return
    _, first_trainer, first = entries[0]

    gradient = measuring.seconds_of_a_gradient(make(0), 5) if budget.gradients else math.nan
    if arguments.seconds:
        budget = Budget(seconds=arguments.seconds)
    elif budget.gradients:
        budget = replace(budget, seconds=budget.gradients * gradient)
    elif budget.evaluations:
        budget = replace(budget, evaluations=arguments.evaluations or budget.evaluations)
        # The first evaluations pay for what torch loads late.
        first_trainer(partial(make, 0), Budget(min(10, budget.evaluations)))

    # Taking turns spreads a slow spell of the machine over all, but a median needs all its runs.
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    turns = [(seed, entry) for seed in seeds for entry in entries]
    if comparison.rule is median_time_to_goal:
        turns = [(seed, entry) for entry in entries for seed in seeds]
    for seed, (label, trainer, runs) in turns:
        harness.progress(f"{name}, {label}, seed {seed}")
        own_budget = budget if runs is first else comparison.rule(budget, first)
        with measuring.peak_memory() as peak:
            run = trainer(partial(make, seed), own_budget)
        runs.append(replace(run, peak_bytes=peak.bytes))

    best = {
        label: min(
            (runs for own, _, runs in entries if own == label),
            key=lambda runs: median(run.error for run in runs),
        )
        for label in labels
    }
    columns = COLUMNS | comparison.own_columns
    for label, runs in best.items():
        row = Row(runs, best[labels[0]], gradient)
        yield [name, label, *(columns[own](row) for own in comparison.columns)]


def add_arguments(parser: argparse.ArgumentParser, comparison: Comparison) -> None:
    missing = [
        own for own, name in comparison.packages.items() if not importlib.util.find_spec(name)
    ]
    for option, names in (("problems", comparison.problems), ("optimizers", comparison.optimizers)):
        choices = [own for own in names if own not in missing]
        usual = [own for own in choices if own not in comparison.on_request]
        parser.add_argument(f"--{option}", nargs="+", choices=choices, default=usual, help="to run")
    parser.add_argument("--seeds", type=harness.count, default=comparison.seeds, help="starts")
    parser.add_argument("--first-seed", type=int, default=0, help="the others follow it")
    parser.add_argument("--threads", type=harness.count, default=1, help="for torch")
    parser.set_defaults(evaluations=None, seconds=None)
    budgets = [budget for _, budget in comparison.problems.values()]
    instead = parser.add_mutually_exclusive_group()
    if all(own.evaluations for own in budgets):
        instead.add_argument(
            "--evaluations", type=harness.count, help="instead of the usual budget"
        )
    if comparison.rule is not same_loss:
        instead.add_argument("--seconds", type=float, help="instead of the usual budget and goal")


def compare(comparison: Comparison, arguments: argparse.Namespace) -> None:
    torch.set_num_threads(arguments.threads)
    warnings.filterwarnings("ignore", "torchqn.*(stopped with status|products with the Jacobian)")
    rows = [row for name in arguments.problems for row in _rows(comparison, name, arguments)]
    harness.print_table(("problem", "optimizer", *comparison.columns), rows)
