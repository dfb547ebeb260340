"""Describes the public surface, and says what a later one has taken from an earlier.

To pin a release, run this file under that release, with `tests/released/<commit>` as its argument.
"""

import copy
import enum
import gzip
import inspect
import json
import pickle
import re
import sys
import types
import typing
from pathlib import Path

import torch

import torchqn
from problems import ALL, CLASSES, Bowl, bowl, flat, one_at_a_time, train
from project_files import ROOT

KNOWN_BASES = (torch.optim.Optimizer, torchqn.Optimizer, str, tuple, enum.Enum)


def signature_of(function):
    """Of the calls that it accepts, whatever a `__signature__` shows."""
    if inspect.isfunction(function):
        code = inspect.unwrap(function)
        function = types.FunctionType(code.__code__, {}, None, code.__defaults__, code.__closure__)
        function.__kwdefaults__ = code.__kwdefaults__
    return [
        [own.name, own.kind.name, None if own.default is own.empty else repr(own.default)]
        for own in inspect.signature(function).parameters.values()
    ]


def members_of(kind):
    """What the project itself defines on a class: a signature, or None for any other attribute."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchqn")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    return {
        name: signature_of(member) if inspect.isfunction(member) else None
        for name in sorted(names)
        if not name.startswith("_")
        for member in [getattr(kind, name, None)]
    }


def words_in(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [word for part in typing.get_args(annotation) for word in words_in(part)]


def choices_of(kind):
    """The strings that each option takes, by the constructor's annotations."""
    annotations = inspect.get_annotations(kind.__init__)
    annotations |= typing.get_args(annotations.pop("options"))[0].__annotations__
    return {name: words for name, own in annotations.items() if (words := words_in(own))}


def describe():
    public = {name: getattr(torchqn, name) for name in torchqn.__all__}
    classes = {name: own for name, own in public.items() if isinstance(own, type)}
    schemas = [own for own in torch._C._jit_get_all_schemas() if own.name.startswith("torchqn::")]
    build_files = [ROOT / "CMakeLists.txt", *ROOT.glob("cmake/*.cmake")]
    declared = r"option\((TORCHQN_\w+)|set\((TORCHQN_\w+) \S+ CACHE"
    return {
        "names": sorted(public),
        "signatures": {
            name: signature_of(own)
            for name, own in public.items()
            if callable(own) and own is not torchqn.Status
        },
        "bases": {
            name: [base.__qualname__ for base in KNOWN_BASES if issubclass(own, base)]
            for name, own in classes.items()
        },
        "members": {name: members_of(own) for name, own in classes.items()},
        "defaults": {kind.__name__: kind(Bowl().params).defaults for kind in CLASSES},
        "choices": {kind.__name__: choices_of(kind) for kind in CLASSES},
        "statuses": {status.name: status.value for status in torchqn.Status},
        "schemas": {own.name: str(own) for own in sorted(schemas, key=str)},
        "cmake_options": sorted(
            "".join(match)
            for path in build_files
            for match in re.findall(declared, path.read_text())
        ),
    }


def breaks_of_signature(old, new):
    """Why some call that `old` takes would fail or mean something else under `new`."""
    by_name = {name: (index, kind, default) for index, (name, kind, default) in enumerate(new)}
    for index, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR_"):
            if all(own != kind for _, own, _ in new):
                yield f"no longer takes *{name}"
        elif name not in by_name:
            yield f"{name} is gone"
        else:
            new_index, new_kind, new_default = by_name[name]
            if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
                yield f"{name} has become {new_kind}"
            elif kind != "KEYWORD_ONLY" and new_index != index:
                yield f"{name} has moved"
            if default is not None and new_default != default:
                yield f"the default of {name} has changed"
    known = {name for name, _, _ in old}
    for name, kind, default in new:
        if name not in known and default is None and not kind.startswith("VAR_"):
            yield f"{name} is new and required"


def breaks(old, new, path="surface"):
    """Everything that `old` has and `new` has lost or changed. Additions are no break."""
    if isinstance(old, dict):
        for key, own in old.items():
            if key in new:
                yield from breaks(own, new[key], f"{path}.{key}")
            else:
                yield f"{path}.{key} is gone"
    elif isinstance(old, list) and old and isinstance(old[0], list):
        yield from (f"{path}: {reason}" for reason in breaks_of_signature(old, new or []))
    elif isinstance(old, list):
        yield from (f"{path}: {item} is gone" for item in old if item not in new)
    elif (type(old), old) != (type(new), new):
        yield f"{path} was {old!r} and is {new!r}"


def objects_to_pickle():
    runs = {}
    for name, make in ALL.items():
        problem = Bowl()
        optimizer = one_at_a_time(make, problem.params)
        train(optimizer, problem, 3)
        runs[name] = {"optimizer": copy.deepcopy(optimizer), "state": optimizer.state_dict()}
        train(optimizer, problem, 1)
        runs[name]["next"] = flat(problem.params)
    result = torchqn.minimize(bowl, [0.0, 0.0], "BFGS")
    problem = Bowl()
    optimizer = torchqn.BFGS(problem.params)
    report = train(optimizer, problem, 1)
    return {
        "runs": runs,
        "result": result,
        "report": report,
        "spectrum": optimizer.spectrum(),
        "batch_result": torchqn.minimize_batch(
            lambda x: (x - 1).square().sum(1), torch.zeros(3, 2)
        ),
    }


def main():
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    sections = [
        f" {json.dumps(section)}: "
        + (
            "{\n"
            + ",\n".join(f"  {json.dumps(key)}: {json.dumps(own)}" for key, own in facts.items())
            + "\n }"
            if isinstance(facts, dict)
            else json.dumps(facts)
        )
        for section, facts in describe().items()
    ]
    (folder / "surface.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")
    (folder / "objects.pickle.gz").write_bytes(gzip.compress(pickle.dumps(objects_to_pickle())))


if __name__ == "__main__":
    main()
