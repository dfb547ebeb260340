"""The benchmarks run from their command lines, at a small size."""

import importlib
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from project_files import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _importable(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")


@pytest.mark.parametrize(
    ("command", "cell"),
    [
        ("errors ssbroyden --problems quadratic --evaluations 20 --seeds 1", "SSBroyden"),
        ("errors levenberg_marquardt --problems oscillator --evaluations 5 --seeds 1", "SSBroyden"),
        (
            "errors large_problems --problems burgers --seconds 0.01 --seeds 1",
            "StochasticGaussNewton",
        ),
        ("errors classifier --seconds 0.01 --seeds 1", "LBFGS"),
        ("errors time_to_loss --problems digits --evaluations 5 --seeds 1", "bfloat16-history"),
        ("architectures --problems convolution --evaluations 5 --seeds 1", "one_pass"),
        ("iteration basis -n 500 -m 3 --rounds 1", "SSBroyden"),
        ("iteration bounds -n 20 -m 10 --rounds 1", "SciPy"),
        ("iteration dense -n 100", "SciPy"),
        ("iteration levenberg_marquardt -n 200", "over the floor"),
        ("iteration stochastic_gauss_newton -n 8", "121"),
        ("noisy_data . --sets impedance --methods torchqn Adam --splits 1", "impedance"),
        ("sparse_fits . --problems 500_decays lorenz --rounds 1 --seconds 1", "change_tolerance"),
        ("through_fits --fits 50", "with the gradient"),
        ("single_fits --most 5000", "logistic, 500 by 10"),
    ],
)
def test_it_prints_its_table(run_main, command, cell):
    assert f" {cell} " in run_main(*command.split())


def test_an_iteration_of_lbfgs_is_timed_and_plotted(run_main):
    options = "-n", 300, "-m", 3, "--bits", 32, "--peers", "torch", "--threads", 1
    assert "| limit " in run_main("iteration", "lbfgs", *options)
    assert Path("plots/iteration.png").read_bytes().startswith(b"\x89PNG")


def test_stochastic_gauss_newton_is_compared_on_each_kind_of_stream(run_main):
    names = "stream", "poisson_5d", "diabetes", "image", "heat_2d"
    options = "--problems", *names, "--seconds", 0.01, "--seeds", 1
    table = run_main("errors", "stochastic_gauss_newton", *options)
    assert all(f"| {name} " in table for name in names)


def test_the_solvers_are_profiled(run_main):
    tables = run_main("solver_costs", "--scale", 0.001)
    assert all(own in tables for own in ("| 80 ", "auto over the better", "| low_rank "))


def test_the_table_for_a_gpu_is_printed_on_the_cpu_with_no_verdict(run_main):
    tables = run_main("gpu", "--device", "cpu", "--scale", 1e-4)
    assert (tables.count("| not judged |"), tables.count("(no GPU)")) == (9, 1)
    run_main("gpu", "--device", "cpu", "--scale", 1e-4, "--only", "spots", "--profiles", "misses")
    assert "aten::exp" in Path("misses/spots_0.txt").read_text()


def test_a_batch_is_compared_with_a_loop_and_a_sum(run_main):
    tables = run_main("many_fits", "--problems", 5, "--rounds", 1)
    assert all(own in tables for own in ("| resonance ", "| a loop over SciPy ", "| 250 "))


def test_the_deepxde_suite_runs_and_draws_its_picture(tmp_path):
    if importlib.util.find_spec("deepxde") is None:
        pytest.skip("needs deepxde")
    # In a process of its own, because DeepXDE changes torch's default dtype.
    command = [
        sys.executable,
        ROOT / "benchmarks/deepxde_suite.py",
        "--steps=1",
        "--dtypes=float32",
        "--seeds=1",
    ]
    output = subprocess.check_output(command, cwd=tmp_path, text=True, timeout=300)
    header, _, *rows = (line for line in output.splitlines() if line.startswith("| "))
    assert (header.split()[1], len(rows)) == ("float32", 10)
    assert (tmp_path / "plots/deepxde.png").exists()


def test_each_small_problem_has_a_gradient_for_every_parameter():
    for make, _ in importlib.import_module("errors").SMALL.values():
        problem = make(0, "cpu")
        assert all(own.any() for own in torch.autograd.grad(problem.loss(), problem.params))


def test_missing_data_is_named(run_main):
    with pytest.raises(SystemExit, match="error: nowhere: no "):
        run_main("nist", "nowhere")
