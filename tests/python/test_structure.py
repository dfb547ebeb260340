"""The checks and the build rules that keep the C++ tree in order."""

import pytest

import structure
from project_files import ROOT


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


@pytest.mark.parametrize(
    ("name", "line", "fault"),
    [
        ("csrc/loop/a.h", '#include "model/b.h"', None),
        ("csrc/ops/cpu/a.h", '#include "ops/b.h"\n#include <torchqn/api.h>', None),
        ("csrc/model/a.h", '#include "loop/b.h"', "may not include loop/b.h"),
        ("csrc/model/a.h", "#include <loop/b.h>", "may not include loop/b.h"),
        ("csrc/model/a.h", '#include "../loop/b.h"', "may not include ../loop/b.h"),
        ("include/torchqn/a.h", '#include "ops/b.h"', "may not include ops/b.h"),
        ("csrc/new/a.h", "", "no place in LAYERS"),
    ],
)
def test_an_include_may_point_only_down(tmp_path, name, line, fault):
    write(tmp_path, {name: line})
    assert [fault in own for own in structure.wrong_includes(tmp_path)] == [True] * bool(fault)


def test_contributing_shows_the_layers_in_their_order():
    rows = (ROOT / "CONTRIBUTING.md").read_text().splitlines()
    folders = [row.split("`")[1] for row in rows if row.startswith("| `csrc/")]
    assert folders == [f"csrc/{layer}" for layer in structure.LAYERS]
