"""An optimizer's hold on its process group."""

from __future__ import annotations

import weakref
from typing import TYPE_CHECKING

import torch

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


def _is_registered(group: ProcessGroup) -> bool:
    try:
        torch.distributed.get_backend(group)
    except (ValueError, RuntimeError):
        return False
    return True


class GroupReference:
    """Keeps a group alive only if torch.distributed does not.

    A group that outlives ``destroy_process_group()`` keeps its threads until the interpreter exits,
    and one of them that is still at work then aborts the process.
    """

    def __init__(self, group: ProcessGroup) -> None:
        self._weak = weakref.ref(group)
        self._owned = None if _is_registered(group) else group

    def get(self) -> ProcessGroup:
        group = self._weak()
        if group is None:
            raise RuntimeError(
                "the optimizer's process group has been destroyed. Step and save before "
                "destroy_process_group()"
            )
        return group
