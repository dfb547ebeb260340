"""Saved state in the form of ``torch.optim.Optimizer.state_dict()``.

Every key of ``"state"`` stands for a parameter, as ``torch.distributed.checkpoint`` demands, so the
fields that belong to no parameter are filed under the first trainable one.
"""

import sys
from collections.abc import Mapping, Sequence
from copy import deepcopy
from itertools import count
from typing import Any, TypeAlias

from torch import Tensor

from .shards import like_parameter, listed, local_part

Fields: TypeAlias = dict[str, Any]

# What ``optimizer.state`` shows of the library's own state, as torch.optim.LBFGS does.
_SHOWN = ("n_iter", "func_evals", "prev_loss")
# Maps the keys under which a parameter's other entries were saved to their own.
_USERS_KEYS = "users_keys"
# Text is saved as the one key of a dict, since torch.distributed.checkpoint flattens no string.
# Under the names of format 1, such a dict would make it skip the param_groups of an old checkpoint.
_TEXTS = {"optimizer": "optimizer_is", "shape": "shape_is"}


def _with_texts_as_keys(fields: Fields) -> Fields:
    plain = {name: value for name, value in fields.items() if name not in _TEXTS}
    return plain | {key: {fields[name]: True} for name, key in _TEXTS.items() if name in fields}


def _with_plain_texts(fields: Fields) -> Fields:
    for name, key in _TEXTS.items():
        if key in fields:
            value = fields.pop(key)
            is_text = isinstance(value, Mapping) and list(value.values()) == [True]
            fields[name] = next(iter(value)) if is_text else value
    return fields


def _placed(shared: Fields, own: list[Fields]) -> dict[Any, Fields]:
    state = {index: fields for index, fields in enumerate(own) if fields}
    state.setdefault(min(state, default=0), {}).update(shared)
    return state


def may_be_flattened() -> bool:
    return "torch.distributed.checkpoint" in sys.modules


def show_names(live: Any, params: list[Tensor], shared: Fields, own: list[Fields]) -> None:
    """From a flattened checkpoint, torch takes only the keys that ``optimizer.state`` has."""
    for param, fields in zip(params, map(_placed(shared, own).get, count()), strict=False):
        for name in _with_texts_as_keys(fields or {}):
            live[param].setdefault(name, None)


def _add_users_entries(
    state: dict[Any, Any], params: list[Tensor], live: Mapping[Any, Any]
) -> None:
    for index, param in enumerate(params):
        shown = _SHOWN if index == 0 else ()
        for name, value in live.get(param, {}).items():
            if name not in shown and not (value is None and name in state.get(index, ())):
                fields = state.setdefault(index, {})
                key = f"users_{name}" if name in fields else name
                fields[key] = value
                fields.setdefault(_USERS_KEYS, {})[key] = name
    state.update((key, value) for key, value in live.items() if isinstance(key, str))


def pack(
    groups: list[Fields],
    shared: Fields,
    own: list[Fields],
    options: list[Fields],
    live: Mapping[Any, Any],
) -> Fields:
    distributed = [
        {name: like_parameter(value, param) for name, value in _with_texts_as_keys(fields).items()}
        for param, fields in zip(listed(groups), own, strict=True)
    ]
    state = _placed(_with_texts_as_keys(shared), distributed)
    # Programs look for these under the first parameter, whether or not it is frozen.
    state.setdefault(0, {}).update({name: shared[name] for name in _SHOWN})
    _add_users_entries(state, listed(groups), live)
    indices = count()
    saved_groups = [
        {**group, **plain, "params": [next(indices) for _ in group["params"]]}
        for group, plain in zip(groups, options, strict=True)
    ]
    return {"state": state, "param_groups": saved_groups}


def refuse_unless(condition: bool, reason: str) -> None:
    if not condition:
        raise ValueError(f"cannot load the optimizer's state: {reason}")


def shared_fields(state_dict: Any) -> Fields:
    state = state_dict.get("state") if isinstance(state_dict, Mapping) else None
    refuse_unless(
        isinstance(state, Mapping),
        "it must be a dict whose 'state' has a dict for each parameter, as state_dict() returns",
    )
    assert state is not None
    entries = (fields for fields in state.values() if isinstance(fields, Mapping))
    return next((_ours(fields) for fields in entries if "format_version" in fields), {})


def _ours(fields: Mapping[str, Any]) -> Fields:
    users = fields.get(_USERS_KEYS, {})
    refuse_unless(
        isinstance(users, Mapping) and users.keys() <= fields.keys(),
        f"'{_USERS_KEYS}' must be a dict whose keys are those of other entries",
    )
    return _with_plain_texts({name: value for name, value in fields.items() if name not in users})


def unpack(
    state_dict: Mapping[str, Any], groups: list[Fields]
) -> tuple[list[Fields], list[Fields]]:
    """The saved groups with the live parameters in them, and the fields of each parameter."""
    saved_groups = state_dict.get("param_groups")
    refuse_unless(
        isinstance(saved_groups, Sequence) and len(saved_groups) == len(groups),
        f"its 'param_groups' must be a list of {len(groups)}, as the optimizer has",
    )
    assert saved_groups is not None
    new_groups, own = [], []
    for index, (group, saved) in enumerate(zip(groups, saved_groups, strict=True)):
        keys: Any = saved.get("params", []) if isinstance(saved, Mapping) else None
        refuse_unless(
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
            refuse_unless(
                isinstance(fields, Mapping), f"the state of parameter {key} must be a dict"
            )
            own.append({name: local_part(value) for name, value in _ours(fields).items()})
    return new_groups, own


def users_entries(state_dict: Mapping[str, Any], groups: list[Fields]) -> dict[Any, Any]:
    """A copy of what the user had put into ``optimizer.state``, once ``unpack`` has checked it."""
    keys = [key for saved in state_dict["param_groups"] for key in saved.get("params", [])]
    params = dict(zip(keys, listed(groups), strict=True))
    entries: dict[Any, Any] = {}
    for key, fields in state_dict["state"].items():
        if key in params and _USERS_KEYS in fields:
            names = fields[_USERS_KEYS].items()
            entries[params[key]] = deepcopy({name: fields[saved] for saved, name in names})
        elif key not in params and isinstance(key, str):
            entries[key] = deepcopy(fields)
    return entries
