"""Saved state in the form of ``torch.optim.Optimizer.state_dict()``.

Every key of ``"state"`` stands for a parameter, as ``torch.distributed.checkpoint`` demands, so the
fields that belong to no parameter are filed under the first trainable one.
"""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from itertools import count
from typing import Any, TypeAlias

from ._shards import like_parameter, listed, local_part

Fields: TypeAlias = dict[str, Any]


def pack(groups: list[Fields], shared: Fields, own: list[Fields], options: list[Fields]) -> Fields:
    state = {
        index: {name: like_parameter(value, param) for name, value in fields.items()}
        for index, (param, fields) in enumerate(zip(listed(groups), own, strict=True))
        if fields
    }
    state.setdefault(min(state, default=0), {}).update(shared)
    indices = count()
    saved_groups = [
        {**group, **plain, "params": [next(indices) for _ in group["params"]]}
        for group, plain in zip(groups, options, strict=True)
    ]
    return {"state": state, "param_groups": saved_groups}


def _refuse_unless(condition: bool, reason: str) -> None:
    if not condition:
        raise ValueError(f"cannot load the optimizer's state: {reason}")


def shared_fields(state_dict: Any) -> Fields:
    state = state_dict.get("state") if isinstance(state_dict, Mapping) else None
    _refuse_unless(
        isinstance(state, Mapping) and all(isinstance(own, Mapping) for own in state.values()),
        "it must be a dict whose 'state' has a dict for each parameter, as state_dict() returns",
    )
    assert state is not None
    return next((dict(fields) for fields in state.values() if "format_version" in fields), {})


def unpack(
    state_dict: Mapping[str, Any], groups: list[Fields]
) -> tuple[list[Fields], list[Fields]]:
    """The saved groups with the live parameters in them, and the fields of each parameter."""
    saved_groups = state_dict.get("param_groups")
    _refuse_unless(
        isinstance(saved_groups, Sequence) and len(saved_groups) == len(groups),
        f"its 'param_groups' must be a list of {len(groups)}, as the optimizer has",
    )
    assert saved_groups is not None
    new_groups, own = [], []
    for index, (group, saved) in enumerate(zip(groups, saved_groups, strict=True)):
        keys: Any = saved.get("params", []) if isinstance(saved, Mapping) else None
        _refuse_unless(
            isinstance(keys, Sequence)
            and len(keys) == len(group["params"])
            and all(isinstance(key, int | str) for key in keys),
            f"the 'params' of its group {index} must list {len(group['params'])} parameters, "
            "as the optimizer's does",
        )
        names = {"param_names": group["param_names"]} if "param_names" in group else {}
        new_groups.append({**names, **deepcopy(dict(saved)), "params": group["params"]})
        for key in keys:
            fields = state_dict["state"].get(key, {})
            own.append({name: local_part(value) for name, value in fields.items()})
    return new_groups, own
