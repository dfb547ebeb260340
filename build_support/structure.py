"""Checks that includes point one way, that no two types clash, and that torchqn.h is whole."""

import argparse
import re
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

# A folder of csrc may include those after it. CONTRIBUTING.md says what each is for.
LAYERS = (
    "python",
    "methods",
    "optim",
    "checkpoint",
    "batch",
    "inference",
    "loop",
    "stopping",
    "pairs",
    "step",
    "model",
    "residuals",
    "objective",
    "graph",
    "vectors",
    "distributed",
    "ops",
)


def wrong_includes(root: Path) -> Iterator[str]:
    for path in sorted([*root.glob("csrc/**/*.*"), *root.glob("include/**/*.h")]):
        name = path.relative_to(root)
        folder = name.parts[1]
        if name.parts[0] == "csrc" and folder not in LAYERS:
            yield f"{name}: its folder has no place in LAYERS of {Path(__file__).name}"
            continue
        allowed = LAYERS[LAYERS.index(folder) :] if name.parts[0] == "csrc" else ()
        text = path.read_text(encoding="utf-8")
        for opening, header in re.findall(r'^\s*#\s*include\s*([<"])([^>"]+)', text, re.MULTILINE):
            target = header.split("/")[0]
            if (opening == '"' or target in LAYERS) and target not in allowed:
                yield f"{name}: may not include {header}, which is not in a folder below its own"


def clashing_types(root: Path) -> Iterator[str]:
    """The linker silently merges the inline members of two classes with the same full name."""
    homes: dict[tuple[str, str], Path] = {}
    for path in sorted(root.glob("csrc/**/*.h")):
        namespace = ""
        pattern = r"^namespace ([\w:]+) \{|^(?:class|struct) (\w+) (?:final |: |\{)"
        for opened, name in re.findall(pattern, path.read_text(encoding="utf-8"), re.MULTILINE):
            namespace = opened or namespace
            if name and (first := homes.setdefault((namespace, name), path)) != path:
                yield f"{path.relative_to(root)}: {name} is also a type in {first.name}"


def umbrella_header(root: Path) -> str:
    names = sorted(path.name for path in root.glob("include/torchqn/*.h"))
    includes = "".join(f"#include <torchqn/{name}>\n" for name in names if name != "torchqn.h")
    return (
        "// Every public header. `make format` writes this file.\n#pragma once\n\n"
        f"// IWYU pragma: begin_exports\n{includes}// IWYU pragma: end_exports\n"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fix", action="store_true", help="write torchqn.h")
    arguments = parser.parse_args()
    umbrella = ROOT / "include/torchqn/torchqn.h"
    faults = [*wrong_includes(ROOT), *clashing_types(ROOT)]
    if umbrella.read_text() != umbrella_header(ROOT):
        if arguments.fix:
            umbrella.write_text(umbrella_header(ROOT))
        else:
            faults.append("include/torchqn/torchqn.h is out of date: run `make format`")
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
