"""Checks torchqn on a machine with a GPU, using only the Python and the torch that are there.

It builds the checkout, or takes a build made elsewhere, runs each part even if another has failed,
and ends with a table. It exits with 1 if a part has failed. Without a GPU it does what it can on
the CPU, and says what it has skipped.
"""

import argparse
import signal
import sys
import time
from pathlib import Path

import building
import parts
from running import ROOT, Log, Machine, PartError

PARTS = {
    "check": parts.check_command,
    "cpp": parts.cpp_tests,
    "python": parts.python_tests,
    "sanitizer": parts.sanitizer,
    "job": parts.main_job,
}


def read_arguments():
    parser = argparse.ArgumentParser("python tests/gpu_check", description=__doc__)
    parser.add_argument(
        "--logs", type=Path, required=True, metavar="FOLDER", help="gets a file for each part"
    )
    parser.add_argument(
        "--only",
        nargs="+",
        action="extend",
        choices=["build", *PARTS],
        help="the parts to run; the build is brought up to date in any case",
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--build",
        type=Path,
        default=ROOT / "build/gpu-check",
        metavar="FOLDER",
        help="where to put the build, which can be copied to another machine",
    )
    source.add_argument("--prebuilt", type=Path, metavar="FOLDER", help="use such a build")
    parser.add_argument(
        "--limit", type=float, default=600, metavar="SECONDS", help="for each part but the build"
    )
    arguments = parser.parse_args()
    if not arguments.limit > 0:
        parser.error(f"--limit must be above 0, got {arguments.limit}")
    try:
        arguments.logs.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--logs must name a folder that can be written: {error}")
    return arguments


def run_part(name, part, machine, logs, limit=None):
    """A row of the table."""
    print(f"{name}: running, see {logs / name}.log", flush=True)
    start = time.monotonic()
    with (logs / f"{name}.log").open("w+", encoding="utf-8", errors="replace") as file:
        try:
            result, details = part(machine, Log(file, machine.environment(), limit))
        except (PartError, OSError) as error:
            result, details = "FAILED", str(error)
        print(f"\n{result}: {details}", file=file)
    print(f"{name}: {result}", flush=True)
    return name, result, f"{time.monotonic() - start:.0f}", details


def run_parts(arguments, machine, logs):
    get_build = building.take_prebuilt if arguments.prebuilt else building.build
    yield run_part("build", get_build, machine, logs)
    for name, part in PARTS.items():
        if name not in (arguments.only or PARTS):
            continue
        if building.obstacle_of(machine):
            yield name, "not run", "0", "there is no build that works here"
        else:
            yield run_part(name, part, machine, logs, arguments.limit)
    if machine.gpu_problem:
        yield "gpu", "FAILED", "0", machine.gpu_problem


def main():
    arguments = read_arguments()
    logs = arguments.logs.resolve()
    (logs / "summary.txt").unlink(missing_ok=True)
    # As after Ctrl-C, the running part is then stopped, and does not go on holding the GPU.
    for own in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(own, signal.default_int_handler)
    machine = Machine.find((arguments.prebuilt or arguments.build).resolve())
    rows = []
    try:
        for row in run_parts(arguments, machine, logs):
            rows.append(row)
    except KeyboardInterrupt:
        rows.append(("the rest", "FAILED", "0", "the check was interrupted"))

    lines = [machine.description, ""] + [
        f"| {name:<9} | {result:<7} | {seconds:>7} | {details}"
        for name, result, seconds, details in [
            ("part", "result", "seconds", "details"),
            ("-" * 9, "-" * 7, "-" * 7, "-" * 7),
            *rows,
        ]
    ]
    summary = "\n".join(lines) + "\n"
    (logs / "summary.txt").write_text(summary, encoding="utf-8")
    print(f"\n{summary}", end="")
    return int(any(result == "FAILED" for _, result, _, _ in rows))


if __name__ == "__main__":
    sys.exit(main())
