"""Each Python example and benchmark runs from its command line, at a small size."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from project_files import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture
def run_main(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        importlib.import_module("support.harness").run(importlib.import_module(name).main)
        return capsys.readouterr().out

    return run


@pytest.fixture
def files(tmp_path):
    """Small made-up data in each format."""
    rows = [f"{2 * (i % 2) - 1} 1:{i % 2 + i / 9:.3f} {2 + i % 3}:{i % 5 - 2}" for i in range(30)]
    (tmp_path / "rows").write_text("\n".join(rows))
    robots = "".join(f"{i % 2} {1 + i % 3} 1 {1 + i % 2} 2 {1 + i % 4} 1 id\n" for i in range(12))
    for name in (f"monks-{problem}.{part}" for problem in "123" for part in ("train", "test")):
        (tmp_path / name).write_text(robots)


@pytest.mark.usefixtures("files")
@pytest.mark.filterwarnings("ignore:torchqn.*stopped with status")
@pytest.mark.parametrize(
    ("command", "row"),
    [
        ("function_fit --seeds 1 --iterations 5", "SampledLSR1"),
        ("monk .", "HS+"),
        ("logistic_regression rows --seconds 0.1", "BFGS-H"),
        ("online_least_squares rows --iterations 20", "SBFGS-A"),
        ("noisy_gradients --runs 1 --iterations 5", "heavy ball"),
        ("deep_network --evaluations 4 --seeds 1", "NonlinearCG"),
        ("sine --starts 2 --cost 30", "SampledLSR1, Option II"),
        ("burgers --evaluations 3", "SSBroyden"),
        ("poisson --seconds 0.2", "torchqn.LevenbergMarquardt"),
        ("iteration -n 300 -m 3 --bits 32 --peers torch --threads 1", "limit"),
    ],
)
def test_it_prints_a_table_and_saves_a_plot(run_main, command, row):
    name, *arguments = command.split()
    assert f"| {row} " in run_main(name, *arguments)
    assert Path("plots", f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_the_minibatch_methods_are_compared(run_main):
    arguments = "--steps", 2, "--seeds", 1, "--batches", 4, "--problems", "autoencoder"
    assert "| published settings " in run_main("minibatches", *arguments)


def test_ssbroyden_is_compared_with_its_peer(run_main):
    assert "| quadratic " in run_main("ssbroyden", "--problems", "quadratic", "--seeds", 1)
    assert "| 500 " in run_main("basis_iteration", "-n", 500, "-m", 3, "--rounds", 1)


def test_the_inverse_problem_finds_its_coefficient(run_main):
    assert float(run_main("inverse_heat").split()[-1]) == pytest.approx(0.05, rel=1e-3)


def test_stochastic_gauss_newton_is_compared_and_profiled(run_main):
    names = "stream", "poisson_5d", "diabetes", "image", "heat_2d"
    table = run_main(
        "stochastic_gauss_newton", "--problems", *names, "--seconds", 0.01, "--seeds", 1
    )
    assert all(f"| {name} " in table for name in names)
    assert "| 121 " in run_main("stochastic_gauss_newton", "--sizes", 8)


def test_levenberg_marquardt_is_compared_and_profiled(run_main):
    arguments = "--problems", "oscillator", "--evaluations", 5, "--seeds", 1
    assert "| LevenbergMarquardt " in run_main("levenberg_marquardt", *arguments)
    assert "| 1000 " in run_main("gauss_newton_iteration", "--points", 1000, "--iterations", 1)


def test_the_low_rank_solver_is_compared_and_profiled(run_main):
    table = run_main("large_problems", "--problems", "burgers", "--seconds", 0.01, "--seeds", 0)
    assert "| StochasticGaussNewton " in table
    tables = run_main("solver_costs", "--scale", 0.001)
    assert all(own in tables for own in ("| 80 ", "auto over the better", "| low_rank "))


def test_fits_are_compared_with_scipys_and_scikit_learns(run_main):
    assert "| logistic, 500 by 10 " in run_main("single_fits", "--most", 5000)
    assert "| LBFGS " in run_main("classifier", "--seconds", 0.01, "--seeds", 1)


def test_architectures_are_compared(run_main):
    table = run_main("architectures", "--problems", "convolution", "--evaluations", 5, "--seeds", 1)
    assert "one_pass" in table


def test_bounds_are_compared_with_scipys(run_main):
    assert "| 20 " in run_main("bounded_iteration", "--most", 20, "--rounds", 1)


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


def test_each_of_its_problems_has_a_gradient_for_every_parameter():
    for make, _ in importlib.import_module("ssbroyden").PROBLEMS.values():
        problem = make(0, "cpu")
        assert all(own.any() for own in torch.autograd.grad(problem.loss(), problem.params))


@pytest.mark.parametrize("name", ["monk", "logistic_regression", "online_least_squares", "nist"])
def test_missing_data_is_named(run_main, name):
    with pytest.raises(SystemExit, match=r"error: nowhere.*: [nN]o "):
        run_main(name, "nowhere")


def test_the_torchrun_script_resumes_under_the_other_wrapper(tmp_path):
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
        "--local-addr=127.0.0.1",
    ]
    script = [ROOT / "examples/python/distributed.py", "--steps=1", f"--checkpoint={tmp_path}"]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo"}
    first, second = (
        subprocess.check_output(
            [*launch, *script, f"--wrap={wrap}"], env=environment, text=True, timeout=300
        ).split()
        for wrap in ("ddp", "fsdp")
    )
    assert (first[1], second[1]) == ("20:", "40:")
    assert float(second[-1]) < float(first[-1])
