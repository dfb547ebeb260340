import importlib
import os
import sys
from pathlib import Path

# The problems are tiny and every core has a worker, so a second thread would only spin. The
# libraries read these as they load, here and in the programs that the tests start.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
# Otherwise torch.compile first builds a trial program for each instruction set.
os.environ.setdefault("TORCHINDUCTOR_VEC_ISA_OK", "1")
if hasattr(os, "SCHED_BATCH"):
    # Woken on a busy core, Gloo's polling thread would oust the one that it then waits for.
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))

import pytest
import torch

import simulated_device


def pytest_configure(config):
    if config.getoption("simulate_device"):
        # Autograd counts the devices once, at its first backward pass.
        gpu(config)


def pytest_addoption(parser):
    parser.addoption(
        "--simulate-device",
        action="store_true",
        help="let the library in TORCHQN_TEST_DEVICE stand in for CUDA in the device fixtures",
    )


def pytest_runtest_setup(item):
    # The fixtures decide for themselves.
    has_fixture = not {"device", "accelerator"}.isdisjoint(item.fixturenames)
    if item.get_closest_marker("cuda") and not has_fixture:
        real_gpu(item.config)


def real_gpu(config):
    if config.getoption("simulate_device") or not torch.cuda.is_available():
        pytest.skip("there is no CUDA device")
    return torch.device("cuda", 0)


def pytest_collection_modifyitems(items):
    # The long tests first, so that no worker is left with one at the end.
    items.sort(key=lambda item: item.get_closest_marker("slow") is None)


@pytest.fixture(autouse=True)
def _small_and_seeded():
    torch.set_num_threads(1)
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data():
    """Finds a file or folder of the public data sets, or skips the test."""

    def find(relative):
        root = os.environ.get("TORCHQN_DATA")
        if not root or not Path(root, relative).exists():
            pytest.skip(f"TORCHQN_DATA does not name a folder with {relative}")
        return Path(root, relative)

    return find


ON_GPU = pytest.param("cuda", marks=pytest.mark.cuda)


def gpu(config):
    if config.getoption("simulate_device"):
        return simulated_device.register(os.environ["TORCHQN_TEST_DEVICE"])
    return real_gpu(config)


@pytest.fixture(params=["cpu", ON_GPU])
def device(request):
    return torch.device("cpu") if request.param == "cpu" else gpu(request.config)


@pytest.fixture(params=[ON_GPU])
def accelerator(request):
    """For a test whose reference is the CPU."""
    return gpu(request.config)


@pytest.fixture
def in_float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def run_main(tmp_path, monkeypatch, capsys):
    """Runs an example or a benchmark in a folder of its own, and returns what it prints."""
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        importlib.import_module("support.harness").run(importlib.import_module(name).main)
        return capsys.readouterr().out

    return run
