"""The checks and the build rules that keep the C++ tree in order."""

import shutil
import subprocess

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


@pytest.mark.parametrize(("namespace", "faults"), [("torchqn::detail", 1), ("torchqn::ops", 0)])
def test_two_headers_may_not_define_the_same_type(tmp_path, namespace, faults):
    texts = {"csrc/model/a.h": "torchqn::detail", "csrc/step/b.h": namespace}
    write(tmp_path, {name: f"namespace {own} {{\nclass A {{" for name, own in texts.items()})
    assert len([*structure.clashing_types(tmp_path)]) == faults


def test_contributing_shows_the_layers_in_their_order():
    rows = (ROOT / "CONTRIBUTING.md").read_text().splitlines()
    folders = [row.split("`")[1] for row in rows if row.startswith("| `csrc/")]
    assert folders == [f"csrc/{layer}" for layer in structure.LAYERS]


@pytest.mark.skipif(not shutil.which("cmake"), reason="needs cmake")
@pytest.mark.parametrize(
    "declaration",
    [
        "namespace {\nconstexpr int twin = 1;\n}  // namespace",
        "namespace {\nconst int twin[] = {1};\n}  // namespace",
        "namespace {\nenum class twin : char { kOne };\n}  // namespace",
        "namespace {\nstruct Base {};\nclass twin final : Base {};\n}  // namespace",
        "namespace {\ntemplate <class T>\n[[nodiscard]] const T& twin(T&);\n}  // namespace",
        "namespace {\nusing twin = int;\n}  // namespace",
        "static int twin() { return 1; }",
    ],
)
def test_files_with_the_same_private_name_are_not_compiled_as_one(tmp_path, declaration):
    script = f"""
        include("{ROOT}/cmake/Unity.cmake")
        torchqn_find_clashes(alone "a.cpp;b.cpp;c.cpp" "")
        torchqn_find_clashes(beside_a_header "a.cpp;c.cpp" "d.h")
        message("${{alone}} ${{beside_a_header}}")
    """
    write(
        tmp_path,
        {
            "a.cpp": f"\n{declaration}\n",
            "b.cpp": f"\n{declaration}\n",
            "c.cpp": "\nnamespace {\nint other(int twin);\n}  // namespace\n",
            "d.h": "int twin();\n",
            "script.cmake": script,
        },
    )
    output = subprocess.check_output(
        ["cmake", "-P", "script.cmake"], cwd=tmp_path, stderr=subprocess.STDOUT, text=True
    )
    assert output.split() == ["a.cpp", "a.cpp"]
