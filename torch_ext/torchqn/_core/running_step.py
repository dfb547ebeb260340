"""Lets a closure see which ``step()`` is calling it, through any functions that wrap it."""

from __future__ import annotations

from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .optimizer import Optimizer


@dataclass
class Step:
    optimizer: Optimizer
    #: The graphed closures that have been checked against this step.
    checked: set[object] = field(default_factory=set)


running_step: ContextVar[Step | None] = ContextVar("running_step", default=None)
