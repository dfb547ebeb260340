"""The GPU check's own logic, with stand-ins for a build, a GPU and compute-sanitizer."""

import importlib
import json
import runpy
import signal
import sys
from dataclasses import replace

import pytest

from project_files import ROOT

FOLDER = ROOT / "tests/gpu_check"


def write_program(path, script):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)


@pytest.fixture
def check(tmp_path, monkeypatch):
    """Runs it on a machine that seems to have a GPU, and returns its exit code and its rows."""
    monkeypatch.syspath_prepend(FOLDER)
    running, building = map(importlib.import_module, ("running", "building"))
    machine = replace(running.Machine.find(tmp_path), has_gpu=True, gpu_problem="")
    monkeypatch.setattr(running.Machine, "find", lambda _: machine)
    monkeypatch.setenv("PATH", str(tmp_path / "tools"), prepend=":")
    (tmp_path / "torchqn").mkdir()
    (tmp_path / "torchqn/__init__.py").touch()
    (tmp_path / "torchqn/__main__.py").write_text("print('CUDA kernels: built')")

    def run(*arguments, **record):
        record = {
            **machine.versions,
            "sources": building.digest_of_sources(),
            "files": {},
            **record,
        }
        (tmp_path / "build.json").write_text(json.dumps(record))
        words = "--logs", tmp_path / "logs", *arguments
        monkeypatch.setattr(sys, "argv", ["gpu_check", *map(str, words)])
        with pytest.raises(SystemExit) as end:
            runpy.run_path(str(FOLDER / "__main__.py"), run_name="__main__")
        lines = (tmp_path / "logs/summary.txt").read_text().splitlines()[4:]
        cells = ([own.strip() for own in line.split("|")] for line in lines)
        return end.value.code, {own[1]: (own[2], own[4]) for own in cells}

    handlers = {own: signal.getsignal(own) for own in (signal.SIGTERM, signal.SIGHUP)}
    yield run
    for pair in handlers.items():
        signal.signal(*pair)


def test_it_goes_on_after_a_failure_and_names_the_tool_that_found_errors(check, tmp_path):
    write_program(tmp_path / "bin/torchqn_cuda_tests", "echo '8 passed, 1 failed'; exit 1")
    write_program(tmp_path / "tools/compute-sanitizer", 'test "$2" != synccheck')
    code, rows = check("--prebuilt", tmp_path, "--only", "cpp", "sanitizer", "job")
    assert (code, rows.pop("build")[0]) == (1, "passed")
    assert rows == {
        "cpp": ("FAILED", "exit code 1: 8 passed, 1 failed"),
        "sanitizer": ("FAILED", "errors under synccheck"),
        "job": ("FAILED", "the build has no deep_network"),
    }
    assert "racecheck" in (tmp_path / "logs/sanitizer.log").read_text()


@pytest.mark.parametrize(
    ("script", "result"),
    [("true", "passed"), ("exit 77", "FAILED"), ("sleep 60", "FAILED")],
    ids=["success", "a skip beside a GPU", "a hang"],
)
def test_only_a_part_that_has_run_to_its_end_passes(check, tmp_path, script, result):
    write_program(tmp_path / "bin/torchqn_cuda_tests", script)
    code, rows = check("--prebuilt", tmp_path, "--only", "cpp", "--limit", 1)
    assert (code, rows["cpp"][0]) == (result == "FAILED", result)


def test_a_build_for_another_torch_is_named_and_not_run(check, tmp_path):
    code, rows = check("--prebuilt", tmp_path, "--only", "cpp", torch="2.99")
    assert (code, rows["cpp"][0]) == (1, "not run")
    assert "for torch 2.99" in rows["build"][1]


def test_a_copy_that_is_cut_short_is_named_and_not_run(check, tmp_path):
    code, rows = check("--prebuilt", tmp_path, "--only", "cpp", files={"torchqn/__init__.py": 9})
    assert (code, rows["cpp"][0]) == (1, "not run")
    assert "__init__.py is missing or cut short" in rows["build"][1]


def test_a_check_that_is_ended_leaves_its_own_table(check, tmp_path):
    write_program(tmp_path / "bin/torchqn_cuda_tests", "kill $PPID; sleep 60")
    code, rows = check("--prebuilt", tmp_path, "--only", "cpp")
    assert (code, rows["build"][0], rows["the rest"][0]) == (1, "passed", "FAILED")


def test_a_build_of_other_sources_is_pointed_out(check, tmp_path):
    assert (
        "OTHER SOURCES"
        in check("--prebuilt", tmp_path, "--only", "build", sources="")[1]["build"][1]
    )


def test_it_does_not_build_into_a_folder_of_the_users(check, tmp_path):
    code, rows = check("--build", tmp_path, "--only", "build")
    assert (code, (tmp_path / "torchqn/__main__.py").exists()) == (1, True)
    assert "has other files" in rows["build"][1]


@pytest.mark.parametrize(
    ("on_cpu", "on_device", "is_good"),
    [(1e-4, 2e-4, True), (1e-4, 1e-2, False), (1e-4, float("nan"), False), (1, 1, False)],
)
def test_the_main_job_wants_most_of_the_cpus_gain(monkeypatch, on_cpu, on_device, is_good):
    monkeypatch.syspath_prepend(FOLDER)
    assert importlib.import_module("main_job").is_as_good(1, on_cpu, on_device) == is_good
