"""Lets a closure see which ``step()`` is calling it, through any functions that wrap it."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .optimizer import Optimizer


@dataclass
class Step:
    optimizer: Optimizer
    #: The graphed closures that have been checked against this step.
    checked: set[object] = field(default_factory=set)
    #: Set during a call of the closure, by a part of it that wants to see what the whole returns.
    check_result: Callable[[Any], None] | None = None

    def call(self, closure: Callable[[], Any]) -> Any:
        self.check_result = None
        result = closure()
        if self.check_result is not None:
            self.check_result(result)
        return result


running_step: ContextVar[Step | None] = ContextVar("running_step", default=None)
