"""The ``state_dict`` of ``torch.optim.LBFGS``, in our format."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .saved_state import Fields, refuse_unless, shared_fields

OPTIONS = (
    "lr",
    "max_iter",
    "max_eval",
    "tolerance_grad",
    "tolerance_change",
    "history_size",
    "line_search_fn",
)


def is_torchs(state_dict: Any) -> bool:
    if shared_fields(state_dict):
        return False
    groups = state_dict.get("param_groups")
    return (
        isinstance(groups, Sequence)
        and len(groups) == 1
        and isinstance(groups[0], Mapping)
        and groups[0].keys() >= {"params", *OPTIONS}
        and "max_line_search" not in groups[0]
    )


def options_in(state_dict: Mapping[str, Any]) -> Fields:
    """With whatever a scheduler has added to the group."""
    options = {name: own for name, own in state_dict["param_groups"][0].items() if name != "params"}
    for name in ("tolerance_grad", "tolerance_change"):
        # A negative tolerance turns torch's test off, and 0 turns off ours.
        if isinstance(options[name], int | float):
            options[name] = max(options[name], 0)
    return options


def _sizes(params: list[Tensor]) -> list[int]:
    return [own.numel() * (2 if own.is_complex() else 1) for own in params]


def _pairs(theirs: Mapping[str, Any], params: list[Tensor], dtype: torch.dtype) -> Tensor:
    """As [pair, s or y, value], oldest first. torch has entries for frozen parameters too."""
    steps, changes = (theirs.get(name) or [] for name in ("old_stps", "old_dirs"))
    size = sum(_sizes(params))
    refuse_unless(
        isinstance(steps, list)
        and isinstance(changes, list)
        and len(steps) == len(changes)
        and all(isinstance(own, Tensor) and own.shape == (size,) for own in steps + changes),
        f"torch's 'old_stps' and 'old_dirs' must list equally many vectors of {size} values",
    )
    pairs = torch.empty(len(steps), 2, size, dtype=dtype, device="cpu")
    for pair, s, y in zip(pairs, steps, changes, strict=True):
        pair[0], pair[1] = s.detach(), y.detach()
    for param, part in zip(params, pairs.split(_sizes(params), 2), strict=True):
        if not param.requires_grad:
            part.zero_()
    return pairs


def _inner_products(pairs: Tensor) -> Tensor:
    rows = pairs.flatten(0, 1)
    gram = torch.zeros(len(rows), len(rows), dtype=torch.float64, device="cpu")
    for block in rows.split(4096, 1):
        gram += block.double() @ block.double().T
    return (gram + gram.T) / 2


def fill_in(ours: dict[int, Fields], state_dict: Mapping[str, Any], params: list[Tensor]) -> None:
    """Puts torch's counts and pairs into the ``"state"`` of a new optimizer with its options."""
    keys = state_dict["param_groups"][0]["params"]
    refuse_unless(
        isinstance(keys, Sequence) and len(keys) == len(params),
        f"its 'params' must list {len(params)} parameters, as the optimizer does",
    )
    theirs = state_dict["state"].get(keys[0], {})
    refuse_unless(isinstance(theirs, Mapping), "the state of the first parameter must be a dict")
    shared = next(fields for fields in ours.values() if "format_version" in fields)
    shared["func_evals"] = theirs.get("func_evals", 0)
    shared["n_iter"] = shared["iterations"] = theirs.get("n_iter", 0)
    shared["prev_loss"] = float(theirs.get("prev_loss") or 0)
    if "s" not in shared:
        return

    pairs = _pairs(theirs, params, shared["s"].dtype)
    # A diverged run leaves pairs that are not finite, and a frozen parameter can flatten one.
    curvatures = (pairs[:, 0].double() * pairs[:, 1]).sum(1)
    capacity = options_in(state_dict)["history_size"]
    pairs = pairs[(curvatures > 0) & curvatures.isfinite()][-capacity:]
    shared.update(pairs=len(pairs), history_slots=len(pairs), gram=_inner_products(pairs))
    if "free_gram" in shared:
        shared["free_gram"] = torch.zeros_like(shared["gram"])
    for index, part in enumerate(pairs.split(_sizes(params), 2)):
        if "s" in (fields := ours.get(index, {})):
            shape = (len(pairs), *fields["s"].shape[1:])
            fields["s"], fields["y"] = (own.reshape(shape) for own in part.unbind(1))
