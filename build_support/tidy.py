"""Runs clang-tidy on all C++ in the project, with the flags of a configured build.

Parsing torch's headers takes most of the time, so files are checked a folder at a time, as they are
compiled. The CUDA kernels are checked as the tests compile them for the CPU. A unit that was
clean is skipped until its flags, its files, the checks or clang-tidy itself change.
"""

import argparse
import hashlib
import json
import shlex
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

Unit = tuple[Path, list[str]]


def preprocessor_flags(command: str) -> list[str]:
    words = shlex.split(command)
    flags = [word for word in words if word.startswith(("-I", "-D", "-m", "-std=", "-isystem/"))]
    return flags + [f"-isystem{words[i + 1]}" for i, word in enumerate(words) if word == "-isystem"]


def as_one_unit(programs: list[Path], path: Path) -> Path:
    """Each program gets a namespace of its own, after the headers that any of them includes."""
    texts = (program.read_text() for program in programs)
    includes = {line for text in texts for line in text.splitlines() if line.startswith("#include")}
    parts = (f'namespace program_{i} {{\n#include "{own}"\n}}' for i, own in enumerate(programs))
    path.write_text("\n".join([*sorted(includes), *parts, ""]))
    return path


def units(build: Path) -> list[Unit]:
    found: list[Unit] = []
    for entry in json.loads((build / "compile_commands.json").read_text()):
        path = Path(entry["file"])
        is_ours = "googletest" not in str(path) and not path.name.startswith("cmake_pch")
        if is_ours and path.suffix != ".cu":
            found.append((path, preprocessor_flags(entry["command"])))
    # These are projects of their own, and are not in the build.
    examples = ROOT / "examples" / "cpp"
    flags = [
        *next(own for path, own in found if path.name == "module.cpp"),
        "-isystem/usr/include/eigen3",
        f"-I{examples}",
        "-Wno-macro-redefined",
    ]
    support = examples / "support.cpp"
    others = [
        support,
        as_one_unit(sorted(set(examples.rglob("*.cpp")) - {support}), build / "examples.cpp"),
        *ROOT.glob("benchmarks/cpp/*.cpp"),
        as_one_unit(sorted(ROOT.glob("tests/released/*/*.cpp")), build / "released.cpp"),
    ]
    peers = {"lbfgspp.cpp": "LBFGS.h", "ceres_peer.cpp": "ceres"}
    missing = {name for name, header in peers.items() if not Path("/usr/include", header).exists()}
    return found + [(path, flags) for path in others if path.name not in missing]


def digest_of_inputs(command: list[str], unit: Unit) -> str:
    path, flags = unit
    rule = subprocess.run(["c++", "-M", *flags, path], capture_output=True, text=True, check=False)
    files = shlex.split(rule.stdout.replace("\\\n", " "))[1:]
    digest = hashlib.sha256(subprocess.check_output(["clang-tidy", "--version"]))
    digest.update(shlex.join(command).encode())
    for file in [ROOT / ".clang-tidy", path, *map(Path, files)]:
        digest.update(file.read_bytes())
    return digest.hexdigest() if rule.returncode == 0 else ""


def is_clean(cache: Path, unit: Unit) -> bool:
    path, flags = unit
    command = [
        "clang-tidy",
        "--quiet",
        f"--config-file={ROOT / '.clang-tidy'}",
        str(path),
        "--",
        *flags,
    ]
    digest = digest_of_inputs(command, unit)
    if digest and (cache / digest).exists():
        print(f"{path.name}: unchanged", flush=True)
        return True
    start = time.monotonic()
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    findings = "clean" if result.returncode == 0 else result.stdout + result.stderr
    print(f"{path.name}, in {time.monotonic() - start:.0f} s: {findings}", flush=True)
    if digest and result.returncode == 0:
        (cache / digest).touch()
    return result.returncode == 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", type=Path, help="the build folder")
    parser.add_argument(
        "names", nargs="*", help="check only the files with one of these in their path"
    )
    parser.add_argument("--jobs", type=int, default=1, help="files to check at once")
    arguments = parser.parse_args()
    chosen = [
        unit
        for unit in units(arguments.build)
        if any(name in str(unit[0]) for name in arguments.names or [""])
    ]
    cache = arguments.build / "tidy-cache"
    cache.mkdir(exist_ok=True)
    with ThreadPoolExecutor(arguments.jobs) as pool:
        sys.exit(0 if all(list(pool.map(partial(is_clean, cache), chosen))) else 1)


if __name__ == "__main__":
    main()
