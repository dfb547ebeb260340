"""Runs the tests that are meant for a GPU on the simulated device, in a process of their own."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from project_files import ROOT


@pytest.mark.slow
def test_the_tests_for_a_gpu_pass_on_the_simulated_device():
    library = os.environ.get("TORCHQN_TEST_DEVICE")
    if not (library and Path(library).exists()):
        pytest.skip("TORCHQN_TEST_DEVICE does not name the library that `make test` builds")
    files = "tests/python/devices", "tests/python/least_squares/test_layers.py"
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-m", "cuda", "--simulate-device", *files],
        cwd=ROOT,
        capture_output=True,
        text=True,
        check=False,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert int(re.search(r"(\d+) passed", result.stdout)[1]) > 100
